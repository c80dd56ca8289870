"""What people type: other spellings are taken, flags get a hint, and endless lists are refused at once."""

import subprocess
import sys

import pytest
import yaml

import torch_geic as tg
from torch_geic.cli import main
from torch_geic.settings import SweepSettings


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("typed", "key", "value"),
    [
        ("algorithms=mwf_ext", "algorithms", ("mwf_ext",)),
        ("algorithms=[GEIC,MWF_ext]", "algorithms", ("geic", "mwf_ext")),
        ("algorithms=GEIC-GJ,Aec", "algorithms", ("geic_gj", "aec")),
        ("echo_paths=linear", "echo_paths", ("linear",)),
        ("echo_paths=Hammerstein", "echo_paths", ("hammerstein",)),
        ("expansion=3", "expansion", (3,)),
        ("device=CPU", "device", "cpu"),
        ("device=CUDA:1", "device", "cuda:1"),
        ("precision=Double", "precision", "double"),
        ("batch_size=Auto", "batch_size", "auto"),
        ("scenes=1e3", "scenes", 1000),
        ("sample_rate=8e3", "sample_rate", 8000),
        ("array.mics=4.0", "num_mics", 4),
        ("rank=1.0,2.0", "axes", {"rank": (1, 2)}),
        ("gamma_s={start:0,stop:1,count:1e1} vad=Error_Free", "num_points", 10),
        ("mode=Labels labels=Oracle,ENERGY", "axes", {"labels": ("oracle", "energy")}),
        ("nonlinearity=Clipping", "nonlinearity", tg.settings.Clipping()),
    ],
)
def test_other_spellings_are_taken(typed, key, value):
    assert repr(getattr(tg.configure("sweep", *typed.split()), key)) == repr(value)


def test_the_same_spellings_work_in_files_in_python_and_for_enhance(tmp_path):
    lines = "mode: Labels", "algorithms: GEIC, MWF_ext", "echo_paths: linear", "scenes: 1e3", "room: {taps: 2.56e2}"
    (tmp_path / "study.yaml").write_text("\n".join(lines))
    plain = "mode=labels", "algorithms=[geic,mwf_ext]", "echo_paths=[linear]", "scenes=1000", "room.taps=256"
    assert tg.configure("sweep", config_name="study.yaml") == tg.configure("sweep", *plain)
    assert SweepSettings(algorithms="AEC→NR", scenes=1e3) == SweepSettings(algorithms=("aec_nr",), scenes=1000)
    found = tg.configure(
        "enhance", "mic=A,b.wav", "loudspeaker=b.wav", "output=c.wav", "algorithm=MWF_ext", "expansion=1"
    )
    assert (found.mic, found.algorithm, found.expansion) == ("A,b.wav", "mwf_ext", (1,))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep scenes=2.5", "scenes=2.5: should be a valid integer"),
        ("sweep algorithms=[geic,GEIC]", "a value is repeated"),
        ("sweep --scenes 4", "did you mean scenes=4?"),
        ("sweep points=2 --scenes=4 seed=1", "did you mean scenes=4?"),
        ("sweep scenes 4", "did you mean scenes=4?"),
        ("sweep scenes = 4", "did you mean scenes=4?"),
        ("sweep -mode labels", "did you mean mode=labels?"),
        ("sweep --mu 2", "did you mean mu=2?"),
        ("sweep --batch-size 4", "did you mean batch_size=4?"),
        ("sweep --t60 0.3", "did you mean room.t60=0.3?"),
        ("sweep --snr_db -5", "did you mean snr_db=-5?"),
        ("sweep --cluster local", "did you mean cluster=local?"),
        ("sweep --baselines scenes=4", "did you mean baselines=true?"),
        ("sweep Scenes=4", "did you mean scenes?"),
        ("enhance --mic a.wav", "did you mean mic=a.wav?"),
        ("sweep output= scenes=4", "output=: has no value"),
        ("sweep --zzz", "--cfg lists the keys"),
        ("sweep gamma_s=range(0,1,0)", "a step that is not 0"),
        ("sweep gamma_s=range(1,0,0.1)", "has no values"),
        ("enhance --cfg postfilter=9", "postfilter=9: should be less than or equal to 4"),
    ],
)
def test_a_slip_gets_the_line_that_mends_it(arguments, message, capsys):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err


def test_flags_that_were_always_taken_still_are(tmp_path, capsys):
    (tmp_path / "scenes.yaml").write_text("points: 3")
    for flags in ("-cn scenes", "--config-name scenes", "--config-n=scenes", "--multi -cd . -cn scenes"):
        assert main(["sweep", *flags.split(), "--cfg", "job"]) == 0
        assert yaml.safe_load(capsys.readouterr().out)["points"] == 3


def test_endless_lists_are_refused_at_once_with_the_limit():
    cases = {
        "gamma_s=range(0,1,1e-9)": "has 1,000,000,000 values, and the limit is 10,000",
        "gamma_s=range(0,inf)": "needs finite bounds",
        "gamma_s={start:0,stop:1,count:1e9}": "the limit is 1,000,000 values",
        "-m seed=shuffle(range(1000000000000))": "the limit is 10,000",
        "-m seed=range(1000) snr_db=range(100)": "100,000 jobs, and the limit is 10,000",
        "snr_db=range(100) ser_db=range(100) mu=range(100)": "1,000,000 combinations, and the limit is 10,000",
        "-m shards=1e9": "the limit is 10,000 jobs",
    }
    # In a process of its own, so that a hang fails the test.
    program = f"from torch_geic.cli import main\nfor case in {list(cases)}: assert main(['sweep', *case.split()]) == 2"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60, check=True)
    for line, message in zip(done.stderr.splitlines(), cases.values(), strict=True):
        assert message in line
    with pytest.raises(tg.InputError, match="limit of 10,000"):
        tg.configure("sweep", snr_db=range(10**5))


@pytest.mark.parametrize(
    ("arguments", "keys"),
    [
        ("enhance", {"mic": None, "postfilter": 1.0}),
        ("enhance mic=a.wav", {"mic": "a.wav", "output": None}),
        ("report", {"results": None, "bins": 8}),
        ("paper room=measured", {"scenes": 5}),
    ],
)
def test_the_keys_are_listed_before_any_is_set(arguments, keys, capsys):
    assert main([*arguments.split(), "--cfg"]) == 0
    assert keys.items() <= yaml.safe_load(capsys.readouterr().out).items()
