"""The command line, and the same configuration from Python."""

import dataclasses
import subprocess
import sys
import textwrap

import hydra
import pytest
import torch
from hydra.core.global_hydra import GlobalHydra

import torch_geic as tg
from torch_geic.audio import write_audio
from torch_geic.cli import main
from torch_geic.settings import EnhanceSettings, PaperSettings, SceneSettings, SweepSettings

SMALL = "activity.duration=1", "scenes=1", "points=2"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep beta_e=1.5", "beta_e=1.5: must be from 0 to 1"),
        ("sweep gamma_s=[0,-0.1]", "gamma_s=-0.1: must be from 0 to 1"),
        ("sweep alpha_s=interval(0,2)", "alpha_s=2: must be from 0 to 1"),
        ("sweep alpha_s=nan", "alpha_s=nan: should be a finite number"),
        ("sweep alpha_s=half", "alpha_s='half': should be a valid number"),
        ("sweep alpha_s={start:0,stop:1}", "needs count"),
        ("sweep alpha_s={from:0,to:1}", "alpha_s.from: there is no such setting"),
        ("sweep room.size=[1,2]", "room.size=[1, 2]: has too few items"),
        ("sweep echo_paths=[lin]", "should be 'linear' or 'hammerstein'"),
        ("sweep echo_paths=[]", "echo_paths=[]: must not be empty"),
        ("sweep room.size=5", "should be a list"),
        ("sweep room=paper,reverberant", "room cannot be an axis; with -m"),
        ("sweep room=glob(*)", "glob() is not supported"),
        ("sweep speech=~no-such-user/x", "/~no-such-user/x"),
        ("enhance mic=a.wav loudspeaker=b.wav output=c.wav", "a.wav"),
        ("enhance mic=a.wav loudspeaker=b.wav output=notes.txt", "output=notes.txt"),
        ("sweep sources.distance=3", "sources.distance=3.0: a source can be outside room.size"),
        ("paper room.taps=20", "room.taps=20: too short for the direct path"),
        ("paper speech=empty", "speech=empty: the folder holds no audio file"),
        ("paper noise=absent.wav", "noise=absent.wav"),
        ("sweep device=gpu", "device='gpu': must be auto, cpu, cuda or cuda:N"),
        ("sweep device=cuda:99", "device=cuda:99: PyTorch finds"),
        ("sweep scens=4", "scens: there is no such setting; did you mean scenes?"),
        ("sweep t60=0.3", "did you mean room.t60?"),
        ("sweep +room.wals=4", "room.wals: there is no such setting"),
        ("sweep room=church", "room=church: must be one of measured, office, paper, reverberant"),
        ("sweep scenes=0", "scenes=0: should be greater than or equal to 1"),
        ("sweep scenes=true", "scenes=True: should be a valid integer"),
        ("sweep batch_size=big", "batch_size='big': should be a valid integer or 'auto'"),
        ("sweep scenes", "scenes: expected key=value"),
        ("sweep scenes=(", "scenes=(: is not a valid key=value"),
        ("sweep scenes=${nothing}", "scenes: Interpolation key 'nothing' not found"),
        ("sweep rank=1,3", "rank=3: must be at most array.mics=2"),
        ("sweep room.t60=0.2,-1", "room.t60=-1: should be greater than 0"),
        ("sweep nonlinearity.strength=2", "nonlinearity.strength=2: should be less than or equal to 1"),
        ("sweep nonlinearity._target_=nowhere.f", "nonlinearity._target_=nowhere.f: No module named 'nowhere'"),
        ("sweep axes.scenes=[1,2]", "axes.scenes: cannot be an axis"),
        ("sweep miss=0.1", "miss: belongs to mode=labels"),
        ("sweep mode=labels beta_e=0.1", "beta_e: belongs to mode=model"),
        ("sweep mode=labels labels=enrgy", "labels=enrgy: must be 'oracle', 'energy'"),
        ("sweep mode=labels labels=notes.txt", "labels=notes.txt: must be a .npz file"),
        ("sweep vad=error_free points=9", "points=9: every variable is set"),
        ("sweep algorithms=[geic,gsc]", "there is no 'gsc'"),
        ("sweep shard=2 shards=2", "shard=2: must be below shards=2"),
        ("sweep shard=range(3) shards=2", "shard=2: must be below shards=2"),
        ("sweep -m snr_db=0,500", "snr_db=500"),
        ("sweep output=notes.txt", "is a file, and must be a folder"),
        ("sweep output=notes.txt/out", "cannot be written"),
        ("sweep -cn absent", "absent: No such file or directory"),
        ("sweep -cn notes.txt", "notes.txt: is not valid YAML: line 2"),
        ("sweep --fast", "unrecognized arguments: --fast"),
        ("swep", "invalid choice: 'swep'"),
        ("report", "results: name the folder of a sweep"),
        ("report results=empty", "empty: holds no results"),
    ],
)
def test_a_wrong_setting_gets_one_line_before_any_work(arguments, message, tmp_path, capsys):
    (tmp_path / "empty").mkdir()
    (tmp_path / "notes.txt").write_text("scenes: 1\n\tpoints: 2\n")
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    (line,) = err.splitlines()
    assert message in line
    assert not out
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["empty", "notes.txt"]


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        (
            "main(['sweep', 'beta_e=2']); main(['paper', 'scens=2']); main(['enhance']); main(['--help'])",
            ["torch", "pandas"],
        ),
        (
            "tg.MWFExt, tg.functional.gevd, tg.metrics, tg.vad",
            ["hydra", "pandas", "matplotlib", "scipy", "pydantic"],
        ),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, absent):
    program = f"""
        import atexit, sys
        sys.argv[0] = "torch-geic"
        import torch_geic as tg
        from torch_geic.cli import main
        atexit.register(lambda: print("loaded:", *[name for name in {absent} if name in sys.modules]))
        {code}
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(program)], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "loaded:"


def test_of_a_key_that_is_given_twice_the_later_counts(capsys):
    assert main(["sweep", "mode=labels", "miss=0", "miss=0,0.1", "--cfg"]) == 0
    assert "miss:\n- 0\n- 0.1\n" in capsys.readouterr().out


def test_help_and_version(capsys):
    for arguments, expected in ((["--version"], tg.__version__), (["sweep", "--help"], "torch-geic sweep scenes=64")):
        with pytest.raises(SystemExit, match="0"):
            main(arguments)
        assert expected in capsys.readouterr().out


def test_composing_without_overrides_gives_the_dataclasses_defaults():
    for command, schema in (("scene", SceneSettings), ("sweep", SweepSettings), ("paper", PaperSettings)):
        assert tg.configure(command) == schema()
    files = {"mic": "a.wav", "loudspeaker": "b.wav", "output": "c.wav"}
    assert tg.configure("enhance", **files) == EnhanceSettings(**files)


def test_sweep_then_report_in_a_folder_with_an_awkward_name(tmp_path, capsys):
    folder = "résultats (2), [new] it's"
    assert main(["sweep", *SMALL, f"output={folder}"]) == 0
    assert "synthetic talker" in capsys.readouterr().out
    assert main(["report", f"results={folder}", "title=a, b & c", "maps=[]"]) == 0
    assert "a, b &amp; c" in (tmp_path / folder / "report.html").read_text(encoding="utf-8")
    # The stored configuration makes the same results again.
    assert main(["sweep", "-cn", f"{folder}/config.yaml", "output=2024"]) == 0
    assert tg.load_results("2024").equals(tg.load_results(folder))


def test_enhance_with_awkward_paths(tmp_path, capsys):
    scene = tg.simulation.simulate(
        tg.configure("scene", "activity.duration=4", activity="conversation", loudspeakers=1), [0]
    )
    names = "micro é (1), [a].WAV", "it's \\ ${x}.wav", "2024=feed.wav"
    for name, samples in zip(names, [*scene.mic("linear")[0], scene.loudspeaker[0]], strict=True):
        write_audio(name, 0.05 * samples, 16000)
    for k, name in enumerate(names[:2]):
        assert main(["enhance", f"mic={name}", f"loudspeaker={names[2]}", f"output=[{k}], ü.wav"]) == 0
        assert (tmp_path / f"[{k}], ü.wav").is_file()
    assert "echo removed" in capsys.readouterr().out
    assert tg.configure("enhance", "mic=[left one.wav, é (2).wav]", "loudspeaker=f.wav", "output=o.wav").mic == [
        "left one.wav",
        "é (2).wav",
    ]
    assert tg.configure("enhance", mic=list(names[:2]), loudspeaker=names[2], output="o.wav").mic == list(names[:2])


def test_the_default_folder_follows_the_settings(tmp_path, capsys):
    for extra in ([], ["batch_size=1"], ["seed=1"]):
        assert main(["sweep", *SMALL, *extra]) == 0
    assert len(list((tmp_path / "results").iterdir())) == 2
    assert "Resuming: 1 of this job's 1 files" in capsys.readouterr().err


def test_multirun_gives_each_setting_its_folder(tmp_path):
    assert main(["sweep", "-m", *SMALL, "scenes=2", "snr_db=0,5", "shards=2", "shard=0,1", "output=out"]) == 0
    for snr in (0, 5):
        results = tg.results.Results(tmp_path / "out" / f"snr_db={snr}")
        assert (results.settings["snr_db"], results.rows) == (snr, 32)


PLUGIN = """
import torch

def scaled_microphone(statistics, gain):
    weights = torch.zeros_like(statistics.cov_geic[..., 0])
    weights[..., statistics.reference] = gain
    return weights

def amplifier(x):
    return 2 * x

def everything_on(mic, loudspeaker):
    on = torch.ones(len(mic), 1, mic.shape[-1], dtype=torch.bool)
    return on, on
"""


def test_a_users_folder_adds_an_algorithm_a_nonlinearity_and_a_detector(tmp_path, capsys):
    (tmp_path / "my_plugin.py").write_text(PLUGIN)
    (tmp_path / "mine" / "nonlinearity").mkdir(parents=True)
    (tmp_path / "mine" / "nonlinearity" / "loud.yaml").write_text("_target_: my_plugin.amplifier")
    study = "scenes: 1\nactivity: {duration: 1}\nextra_algorithms:\n"
    study += "  half: {_target_: my_plugin.scaled_microphone, gain: 0.5}"
    (tmp_path / "mine" / "sweep.yaml").write_text(study)
    common = ["sweep", "--config-dir", "mine", "--config-name", "sweep", "nonlinearity=loud"]
    detector = ["mode=labels", "labels={_target_:my_plugin.everything_on}"]
    for name, mode in (("model", ["points=2"]), ("labels", detector), ("tracked", [*detector, "forgetting=0.9"])):
        assert main([*common, *mode, f"output={name}"]) == 0
        rows = tg.load_results(name)
        assert rows.query("algorithm == 'half'")[["erle_i", "sd_i"]].to_numpy() == pytest.approx(6.0206, abs=1e-3)
        linear, hammerstein = (
            rows.query(f"echo_path == '{path}'")["erle_i"].to_numpy() for path in ("linear", "hammerstein")
        )
        assert linear == pytest.approx(hammerstein, abs=0.01)
    assert (rows["gamma_frames"] == 0).all()
    (tmp_path / "my_plugin.py").write_text(PLUGIN.replace("= gain", "= gain * 3"))
    assert main([*common, "points=2", "output=model"]) == 2
    assert "the code of a _target_" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        (lambda s: s.rtf, "extra_algorithms.mine: expected weights of shape"),
        (lambda s: s.cov_geic[..., 0] * torch.nan, "mine gave a .* not finite"),
    ],
)
def test_a_faulty_algorithm_is_named(algorithm, message):
    with pytest.raises((tg.InputError, tg.RunError), match=message):
        tg.run_sweep(dataclasses.replace(tg.configure("sweep", *SMALL), extra_algorithms={"mine": algorithm}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_file_means_what_the_overrides_do(encoding, tmp_path):
    lines = (
        "# größe",
        "mode: labels",
        "room: reverberant",
        "snr_db: [0, 5]",
        "miss: {low: 0, high: 1e-1}",
        "nonlinearity: [cubic, sigmoid]",
    )
    (tmp_path / "study.yaml").write_bytes("\r\n".join(lines).encode(encoding))
    overrides = "mode=labels", "room=reverberant", "snr_db=0,5", "miss=interval(0,0.1)", "nonlinearity=cubic,sigmoid"
    assert tg.configure("sweep", config_name="study.yaml", scenes=3) == tg.configure("sweep", *overrides, "scenes=3")


def test_configure_leaves_a_hydra_application_alone(tmp_path):
    (tmp_path / "app.yaml").write_text("rate: 3")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.2"):
        theirs = GlobalHydra.instance().hydra
        assert tg.configure("sweep", scenes=3) == tg.configure("sweep", "scenes=3")
        assert GlobalHydra.instance().hydra is theirs
        assert str(hydra.version.getbase()) == "1.2"
        assert hydra.compose("app") == {"rate": 3}


def test_each_job_keeps_the_users_file_and_may_replace_an_interval_by_a_list(tmp_path):
    (tmp_path / "mine.yaml").write_text("nonlinearity: [cubic, clipping]\ngamma_s: {low: 0, high: 0.1}\nscenes: 1")
    assert (
        main(
            [
                "sweep",
                "-m",
                "-cn",
                "mine.yaml",
                "gamma_s=[0,0.5],[0.2]",
                "points=2",
                "activity.duration=1",
                "output=out",
            ]
        )
        == 0
    )
    found = {x.name: tg.load_results(x) for x in (tmp_path / "out").iterdir()}
    assert {name: set(rows["gamma_s"]) for name, rows in found.items()} == {
        "gamma_s=_0,0.5_": {0, 0.5},
        "gamma_s=_0.2_": {0.2},
    }
    assert all(set(rows["nonlinearity"]) == {"cubic", "clipping"} for rows in found.values())
