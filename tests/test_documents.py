"""The manual's samples run, its links lead somewhere, and the notebooks execute and are stored with their figures."""

import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import public_sets
import pytest
import safetensors.torch
import torch

import torch_geic as tg
from torch_geic.audio import write_audio
from torch_geic.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def commands(page):
    text = "".join(blocks(page, "sh")).replace("\\\n", " ")
    lines = text.replace(" && .venv/bin/", "\n").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torch-geic ")]


def named_files(page):
    """Blocks that begin with a comment that names a file."""
    found = [re.match(r"# (\S+\.(?:py|yaml))\n", text) for text in blocks(page, "python") + blocks(page, "yaml")]
    return {match[1]: match.string for match in found if match}


def anchors(page):
    """The names that GitHub gives to a page's headings."""
    text = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.S | re.M)
    return {re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in re.findall(r"^#+ (.*)", text, re.M)}


def test_the_api_page_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "write_api.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run python scripts/write_api.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_functions_exist(page):
    text = page.read_text(encoding="utf-8")
    assert text.startswith("# ")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for target, heading in re.findall(r"\]\(([\w/]+\.md)?#([^)]+)", text):
        assert heading in anchors(page.parent / target if target else page), f"{target}#{heading}"
    for prefix, name in re.findall(r"`(F|tg|vad|metrics)\.(\w+)", text):
        assert hasattr({"F": tg.functional, "tg": tg, "vad": tg.vad, "metrics": tg.metrics}[prefix], name), name


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda page: page.name)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    scenes = tg.simulation.simulate(tg.configure("scene", activity="conversation", loudspeakers=1), range(3))
    mic, feed = 0.05 * scenes.mic("linear")[0], 0.05 * scenes.loudspeaker[0]
    audio = {"mic": mic, "feed": feed, "left": mic[0], "right": mic[1], "all": mic.repeat(2, 1)[:3].clone()}
    audio["all"][2] = feed
    audio |= {"babble": scenes.noise[0], **{f"corpus/{k}": x for k, x in enumerate(scenes.speech)}}
    for name, samples in audio.items():
        write_audio(f"{name}.wav", samples, 16000)
    if page.name == "simulation.md":
        public_sets.all_in(tmp_path)
    files = named_files(page)
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True, parents=True)
        Path(name).write_text(text, encoding="utf-8")
    if page.name == "listening.md":  # it takes the training page's network as it stands there
        example = blocks(ROOT / "docs" / "training.md", "python")[0]
        Path("my_masks.py").write_text(example[: example.index("torch.manual_seed")], encoding="utf-8")
        torch.save(tg.WaveformFilter(tg.MWFExt(), runpy.run_path("my_masks.py")["Masks"]()).state_dict(), "masks.pt")
    for arguments in commands(page):
        small = ["scenes=2", "activity.duration=2"] if arguments[0] in ("sweep", "paper") else []
        needs_a_cluster = any(word.startswith("cluster=slurm") for word in arguments)
        assert main([*arguments, *small, *["--cfg"] * needs_a_cluster]) == 0, arguments
        for written in Path().glob("clean.*"):
            written.unlink()
    namespace = {}
    for text in blocks(page, "python"):
        if text not in files.values():
            exec(text, namespace)


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_ready_to_read(notebook):
    assert notebook.stat().st_size < 1_000_000
    content = json.loads(notebook.read_text(encoding="utf-8"))
    code = [cell for cell in content["cells"] if cell["cell_type"] == "code"]
    counts = [cell["execution_count"] for cell in code]
    assert counts == list(range(1, len(code) + 1)), "run python scripts/store_notebooks.py"
    outputs = [output for cell in code for output in cell["outputs"]]
    assert not [output for output in outputs if output["output_type"] == "error" or output.get("name") == "stderr"]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "widgets" not in content["metadata"]
    assert "data:audio/mpeg" in json.dumps(outputs)
    for output in outputs:
        output.get("data", {}).pop("image/png", None)
        text = re.sub(r"base64,[\w+/=]+", "", json.dumps(output, ensure_ascii=False))
        assert not re.search(r"audio/wav|jupyter\.widget", text)
        assert not re.findall(r"""(?:[\s"'(=]|\\n)((?:/[\w.-]+){2,})""", text), "an output holds an absolute path"
    for cell in content["cells"]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", "".join(cell["source"]) * (cell not in code)):
            assert (ROOT / "notebooks" / target).exists(), target


@pytest.mark.slow
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_execute(notebook, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    content = runpy.run_path(str(ROOT / "scripts" / "store_notebooks.py"))["execute"](notebook, tmp_path)
    outputs = [output for cell in content.cells for output in cell.get("outputs", [])]
    # A widget catches its callback's errors, and shows them in its own outputs.
    for widget in (
        content.metadata.get("widgets", {})
        .get("application/vnd.jupyter.widget-state+json", {})
        .get("state", {})
        .values()
    ):
        outputs += widget["state"].get("outputs", [])
        if widget["model_name"] == "OutputModel":
            assert "image/png" in widget["state"]["outputs"][0]["data"]
    assert not [output for output in outputs if output["output_type"] == "error" or output.get("name") == "stderr"]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert any("<audio" in output.get("data", {}).get("text/html", "") for output in outputs)


def cited(program):
    """The arguments of each call of a program that the manual gives, in a sentence or in a block."""
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    return sorted({found.strip() for found in re.findall(rf"(?:^|`){program} ([^`\n]+)", text, re.M)})


# What is added to a script's arguments to keep it short. Tables that need further packages or a download are left out.
SHORTER = {
    "benchmark.py": "--repeats=1",
    "compare_calls.py": "noise",
    "compare_recordings.py": "frames",
    "findings.py": "--scenes=2 --figures=.",
    "store_notebooks.py": NOTEBOOKS[0].name,
    "train_detector.py": "--scenes=6",
    "train_masks.py": "--steps=20",
    "write_api.py": "",
}


def run_script(command, data, folder):
    script, *arguments = shlex.split(command.replace("NAME", "geic arithmetic stream sweeps study listening"))
    arguments = [str(ROOT / x) if x.startswith("torch_geic/") else x.replace("DATA", str(data)) for x in arguments]
    words = [sys.executable, ROOT / script, *arguments, *SHORTER[Path(script).name].split()]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("command", cited("python"), ids=lambda command: "-".join(command[8:].split()[:2]))
def test_the_manuals_scripts_run(command, request, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook, api = Path(shutil.copy(NOTEBOOKS[0], tmp_path)), (ROOT / "docs" / "api.md").read_bytes()
    command += " --steps=1" * ("train_detector" in command)
    printed = run_script(command, request.getfixturevalue("data") if "DATA" in command else None, tmp_path)
    if "write_api" in command:
        assert (ROOT / "docs" / "api.md").read_bytes() == api
    elif "store_notebooks" in command:
        test_notebooks_are_stored_ready_to_read(notebook)
    elif "train_detector" in command:
        assert len(re.findall(r"held out \S+ dB", printed)) == 1 and (tmp_path / "new.safetensors").is_file()
    else:
        assert printed.count("\n|") >= (8 if "NAME" in command or "train_masks" in command else 3)
    if "findings" in command:
        shown = re.findall(r"figures/(\w+\.png)", (ROOT / "docs" / "findings.md").read_text(encoding="utf-8"))
        assert {path.name for path in tmp_path.glob("*.png")} == set(shown)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", cited("pytest"))
def test_the_tests_that_the_manual_names_are_in_this_suite(arguments):
    words = [sys.executable, "-m", "pytest", "--collect-only", "-q", *shlex.split(arguments)]
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "::test_" in done.stdout, done.stdout


@pytest.mark.slow
def test_the_detectors_training_script_gives_weights_that_the_enhancer_loads(data, tmp_path):
    printed = run_script("scripts/train_detector.py DATA/training new.safetensors --steps=12", data, tmp_path)
    losses = [float(x) for x in re.findall(r"held out (\S+) dB", printed)]
    assert len(losses) == 12 and losses[-1] < losses[0]
    safetensors.torch.load_model(detector := tg.Detector(pretrained=False), tmp_path / "new.safetensors")
    assert tg.Enhancer(detector=detector)(torch.randn(2, 4000), torch.randn(1, 4000)).isfinite().all()
