"""A replay's metrics over frequency, each as a series over the bands' centres in Hz."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_geic import metrics
from torch_geic.catalog.metrics import METRICS, Losses
from torch_geic.experiments.evaluation.components import Components
from torch_geic.functional import stft
from torch_geic.metrics.intelligibility import BAND_CENTRES, Intelligibility
from torch_geic.metrics.ratios import Bands


def _centres(bands: Bands, sample_rate: int) -> np.ndarray:
    members = bands.matrix[1:].cpu().numpy()
    return members @ np.linspace(0, sample_rate / 2, members.shape[1]) / members.sum(1)


def _decibels(above: Tensor, below: Tensor) -> np.ndarray:
    """Of each third-octave band, within the cap. Where both are silent, it is NaN."""
    return (10 * (above / below).log10()).clamp(-metrics.MAX_LOSS_DB, metrics.MAX_LOSS_DB)[..., 1:].cpu().numpy()


def of_ratios(components: Components, powers: Tensor, sample_rate: int) -> dict[str, pd.Series]:
    """The summary's power ratios in third-octave bands, from one row's powers at the output."""
    losses = Losses(*_decibels(components.before[:, 0, 0], components.bands.powers(powers)[0, 0].clamp_min(0)))
    formulas = {name: metric.of_losses for name, metric in METRICS.items() if metric.of_losses and metric.in_summary}
    centres = _centres(components.bands, sample_rate)
    return {name: pd.Series(formula(losses, losses), centres) for name, formula in formulas.items()}


def _si_sdr(output: Tensor, speech: Tensor, sample_rate: int) -> pd.Series:
    """With the one scale of the whole signal."""
    wanted = speech * (output @ speech) / speech.square().sum()
    powers = stft(torch.stack([wanted, output - wanted])).abs().square().sum(-1)
    bands = Bands(powers.shape[-1], sample_rate, powers)
    return pd.Series(_decibels(*bands.powers(powers).unbind()), _centres(bands, sample_rate))


def of_waveforms(output: Tensor, speech: Tensor, sample_rate: int, scored: Collection[str]) -> dict[str, pd.Series]:
    """SI-SDR, and the kinds of STOI that were scored. PESQ and the user's metrics have no parts."""
    found = {"si_sdr": _si_sdr(output, speech, sample_rate)}
    for name, extended in {"stoi": False, "estoi": True}.items():
        if name in scored and (scorer := Intelligibility(speech, sample_rate, extended)).judged:
            found[name] = pd.Series(scorer.by_band(output).cpu().numpy(), BAND_CENTRES)
    return found
