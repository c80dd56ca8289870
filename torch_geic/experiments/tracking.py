"""Running an experiment's algorithms with tracked matrices, and passing signals through the filters that result."""

from collections.abc import Iterator

import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic.experiments.algorithms import design
from torch_geic.experiments.observation import Components, Observation, table_metrics
from torch_geic.experiments.resources import Budget
from torch_geic.functional.covariances import CovarianceTracker
from torch_geic.functional.filtering import power
from torch_geic.vad.masks import FilterMasks


def tracked_weights(observation: Observation, mixture: Tensor, masks: FilterMasks, budget: Budget) -> Iterator[Tensor]:
    """Weights (algorithm, scene, point, frame, freq, C) for block after block of frames.

    `mixture` is (scene, C, freq, frame), and the masks are (scene, point, 1, frame).
    """
    settings = observation.settings
    assert settings.forgetting is not None
    # In single precision, rounding would decide the first frames, in which the matrices are singular.
    mixture = mixture.to(torch.complex128)
    scenes, channels, bins, _ = mixture.shape
    everywhere = on_mics = None
    if settings.start is not None:
        # In the paper's experiment the interference's matrix holds no feed, not even at its start.
        everywhere = settings.start * torch.eye(channels, dtype=mixture.dtype, device=mixture.device)
        on_mics = everywhere * (torch.arange(channels, device=mixture.device) < settings.num_mics)
    of_mixture, of_interference = [CovarianceTracker(settings.forgetting, start) for start in (everywhere, on_mics)]
    length = max(1, budget.lanes(channels) // (scenes * masks.mixture.shape[1] * bins))
    blocks = [x.split(length, -1) for x in (mixture.unsqueeze(1), masks.mixture, masks.interference)]
    for x, mixture_mask, interference_mask in zip(*blocks, strict=True):
        beta, gamma = of_mixture(x, mixture_mask), of_interference(x, interference_mask)
        statistics = observation.labelled_statistics(beta, gamma)
        yield torch.stack([design(name, statistics, settings) for name in settings.algorithm_names])


def measure_tracked(
    observation: Observation, echo_path: str, components: Components, masks: FilterMasks, budget: Budget
) -> Tensor:
    """The metrics (metric, algorithm, scene, point), over the frames in which the talker or the loudspeakers are on."""
    o, mics = observation, observation.settings.num_mics
    counted = o.speech_active | o.echo_active
    echo = o.extended(o.echo[echo_path]).to(torch.complex128)
    feed = echo.narrow(1, mics, echo.shape[1] - mics)
    linear = torch.einsum("sflm,slft->smft", components.split[0].squeeze(1).conj(), feed)
    signals = [o.speech, o.noise, torch.cat([linear, feed], 1), o.echo[echo_path] - linear]
    signals = [(x * counted.unsqueeze(1)).unsqueeze(1).to(echo.dtype) for x in signals]
    sums, first = o.rtf.real.new_zeros(()), 0
    for weights in tracked_weights(o, o.extended(o.mic(echo_path)), masks, budget):
        length = weights.shape[-3]
        speech, noise, left, residual = [
            F.apply_tracked_weights(weights.narrow(-1, 0, x.shape[2]), x.narrow(-1, first, length)) for x in signals
        ]
        sums = sums + torch.stack([power(y).sum(-1) for y in (speech, noise, left + residual, left, residual)])
        first += length
    after = o.bands.powers(sums / counted.sum(-1, keepdim=True))
    return table_metrics(o.bands, components.band_powers(o.bands, o.settings.reference), after.unbind())
