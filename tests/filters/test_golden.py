"""The outputs of the paper's authors' program, on three scenes of real speech."""

import numpy as np
import pytest
import torch
from models import error_db

import torch_geic as tg
import torch_geic.functional as F
from torch_geic import metrics

FIRST_SAMPLE = 36000  # before it, their matrices are still near the start
scenes = pytest.mark.parametrize("name", ["linear", "cubic", "three_mics"])


def unpadded_stft(x):
    return F.stft(x)[..., 1 : (x.shape[-1] - 512) // 256 + 2]


def load(data, name, device, dtype):
    file = np.load(data / "golden" / f"{name}.npz")
    keys = ("speech", "noise", "echo", "loudspeaker")
    signals = {key: torch.from_numpy(file[key]).to(device, torch.float64) for key in keys}
    reference, mics = int(file["reference"]), len(signals["speech"])
    clean = unpadded_stft(signals["speech"][reference])
    active = clean.abs() > 1e-5 * clean.std(-1, keepdim=True)
    spectra = {key: unpadded_stft(x.to(dtype)) for key, x in signals.items()}
    mic = unpadded_stft((signals["speech"] + signals["noise"] + signals["echo"]).to(dtype))
    feed = spectra["loudspeaker"]
    start = 1e-6 * torch.eye(mics + len(feed), dtype=mic.dtype, device=device)
    on_mics = start * (torch.arange(len(start), device=device) < mics)
    beta = F.tracked_covariance(torch.cat([mic, feed]), active, 0.995, start=start)
    gamma = F.tracked_covariance(torch.cat([mic, 0 * feed]), ~active, 0.995, start=on_mics)
    transfer = torch.fft.rfft(torch.from_numpy(file["speech_rir"]).to(device, torch.float64), 512).T
    rtf = (transfer / transfer[:, reference, None]).to(mic.dtype)
    options = {"rank": int(file["rank"]), "reference": reference, "clamp": name != "three_mics"}
    weights = {
        "geic": F.geic_weights(beta, rtf),
        "geic_gevd": F.geic_weights(beta, F.rtf_gevd(beta, gamma, mics, reference=reference)),
        "mwf_ext": F.mwf_ext_weights(beta, gamma, mics, **options),
    }
    module = tg.GEIC(0.995, reference=reference)(mic, feed, active, rtf, start=(start,))
    return file, spectra, mic, weights, module


def waveform_error(spectrum, expected):
    found = F.istft(torch.nn.functional.pad(spectrum, (1, 1)))
    end = min(len(found), len(expected))
    assert end > FIRST_SAMPLE + 25000
    return error_db(found[FIRST_SAMPLE:end], expected[FIRST_SAMPLE:end])


@scenes
def test_outputs_in_double_precision(data, name, device):
    file, spectra, mic, weights, module = load(data, name, device, torch.float64)
    assert waveform_error(module, file["geic"]) < -220
    for algorithm, w in weights.items():
        output = F.apply_tracked_weights(w, torch.cat([mic, spectra["loudspeaker"]]))
        # Their program keeps most negative eigenvalue differences, and `clamp=False` keeps all.
        limit = -50 if (name, algorithm) == ("three_mics", "mwf_ext") else -220
        error = waveform_error(output, file[algorithm])
        print(f"\n{name}, {algorithm}: {error:.0f} dB", end="")
        assert error < limit


@scenes
def test_metrics_in_single_precision(data, name, device):
    results = []
    for dtype in (torch.float64, torch.float32):
        file, spectra, _, weights, _ = load(data, name, device, dtype)
        feed, first, scores = spectra["loudspeaker"], FIRST_SAMPLE // 256, []
        for w in weights.values():
            pairs = [
                (
                    spectra[key][int(file["reference"]), :, first:],
                    F.apply_tracked_weights(w, torch.cat([spectra[key], feed * (key == "echo")]))[:, first:],
                )
                for key in ("speech", "noise", "echo")
            ]
            scores.append(torch.stack(metrics.from_signals(*pairs)))
        results.append(torch.stack(scores))
    assert results[1].dtype == torch.float32
    gap = (results[0] - results[1]).abs().max()
    print(f"\n{name}: single precision is {gap:.3f} dB from double", end="")
    assert gap < 0.05
