"""`torch-geic check` passes a sound installation, and names each kind of fault in its file."""

from pathlib import Path

import pytest
import torch

from torch_geic import checking
from torch_geic.checking import filters, kernels
from torch_geic.cli import main
from torch_geic.enhancement import Detector
from torch_geic.kernels.runtime import execution, routes
from torch_geic.kernels.runtime.launching import Launch


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    """Runs some sections, and gives the exit code and the file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(routes, "_ready", {})
    monkeypatch.setattr(routes, "_failures", {})
    monkeypatch.setattr(execution, "_plans", {})

    def run(*sections):
        monkeypatch.setattr(checking, "_SECTIONS", {name: checking._SECTIONS[name] for name in sections})
        code, report = main(["check", "device=cpu"]), Path("torch-geic-check.txt").read_text(encoding="utf-8")
        assert report == capsys.readouterr().out and f"torch {torch.__version__}" in report
        return code, report

    return run


@pytest.fixture
def wrong_kernels(monkeypatch):
    call = Launch.__call__
    monkeypatch.setattr(Launch, "__call__", lambda *arguments: [1.05 * x for x in call(*arguments)])


@pytest.mark.slow
def test_a_sound_installation_passes(check):
    code, report = check(*checking._SECTIONS)
    assert code == 0 and report.endswith("The kernels work on cpu.\n") and str(Path.home()) not in report
    assert len(routes.in_use(torch.device("cpu"))) > 70


def test_wrong_kernels_are_named_and_later_sections_still_run(check, wrong_kernels, monkeypatch):
    monkeypatch.setattr(filters, "_CASES", filters._CASES[:1])
    monkeypatch.setattr(kernels, "run_layers", lambda *size: kernels.F.covariance(torch.ones(2, 3, 4) + 0j))
    monkeypatch.setattr(kernels, "run_sweeps", lambda *size: None)
    code, report = check("Kernels", "Filters")
    assert code == 1 and "The kernels work" not in report
    assert "FAILED: the forward kernel of sums_1 differs" in report
    assert "FAILED: these differ from plain PyTorch: MWF_ext" in report


@pytest.mark.slow
def test_wrong_rows_of_a_sweep_are_noticed(check, wrong_kernels):
    code, report = check("Sweep")
    assert code == 1 and "FAILED: its rows may differ by only" in report


def test_a_crash_in_one_mode_of_the_detector_is_reported_with_its_traceback(check, monkeypatch):
    def forward(self, *spectra, sound=Detector.forward):
        if not self.training:
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        return sound(self, *spectra)

    monkeypatch.setattr(Detector, "forward", forward)
    code, report = check("Detector")
    assert code == 1 and "\ntrain() " in report and "Traceback" in report and "only be called in training" in report


def test_a_folder_that_cannot_be_written_is_no_failure(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(checking, "_SECTIONS", {})
    (tmp_path / "file").touch()
    assert main(["check", "device=cpu", f"output={tmp_path / 'file' / 'check.txt'}"]) == 0
    assert "Cannot write" in capsys.readouterr().err
