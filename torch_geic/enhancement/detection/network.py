"""The small causal network that tells the near-end talker from noise and from what a canceller has left of the echo."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors.torch import load
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_geic.common.precision import without_autocast
from torch_geic.enhancement.detection.features import (
    BAND_FEATURES,
    BANDS,
    BIN_FEATURES,
    BINS,
    FeatureState,
    extract,
    tables,
)
from torch_geic.enhancement.detection.stages import Stages
from torch_geic.functional.checks import check_complex
from torch_geic.nn.scripting import Unscriptable

WEIGHTS = Path(__file__).with_name("detector.safetensors")
_WIDE, _NARROW, _HINTS = 192, 32, 6  # the two LSTMs' units, and the numbers that the first hands each band
# Up to this many frames, plain products are quicker than PyTorch's LSTM, which reorders its weights in every call.
_MOST_SINGLE_FRAMES = 3


class Detection(NamedTuple):
    """Both are (..., freq, frame), from 0 to 1."""

    mask: Tensor  # the talker's share of each bin's magnitude, after the blend
    blend: Tensor  # how much of the quick correction to apply: cancelled + blend·(corrected − cancelled)


class DetectorState(NamedTuple):
    """All that a `Detector` remembers between blocks. All zeros is the start; its fields are not public."""

    features: FeatureState
    hidden: list[Tensor]


def _recur(lstm: nn.LSTM, x: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Run over (frame, batch, feature), with a state of two tensors (batch, unit)."""
    frames, weights = x.shape[0], lstm.all_weights[0]
    if not isinstance(frames, int) or frames > _MOST_SINGLE_FRAMES:
        # cuDNN takes a gradient only in its training mode, whatever the module's. Without dropout, both are the same.
        start, training = (state[0][None], state[1][None]), torch.is_grad_enabled()
        output, hidden, cell = torch.lstm(
            x, start, [*weights], True, num_layers=1, dropout=0, train=training, bidirectional=False, batch_first=False
        )
        return output, [hidden[0], cell[0]]
    outputs = []
    for frame in x.unbind():
        state = list(torch.lstm_cell(frame, state, *weights))
        outputs.append(state[0])
    return (torch.stack(outputs) if frames > 1 else state[0].unsqueeze(0)), state


class Detector(Unscriptable):
    """A network that estimates, causally and in each time-frequency bin, how much of it is the near-end talker.

    One LSTM hears all 40 bands, and a second small one runs in each band. For each band they give a bias, and the
    weights with which each frequency bin's own features move its mask. That resolves a voice's harmonics at little
    cost. The spectra must have frames of 37.5 ms every 12.5 ms, as in `Enhancer`; the sample rate is free.

    Args:
        pretrained: load the weights that ship with the package. False leaves them random.
    """

    def __init__(self, pretrained: bool = True) -> None:
        super().__init__()
        # Weights that are about to be replaced should not use up the caller's random numbers.
        with torch.random.fork_rng([], enabled=pretrained):
            self.across = nn.Linear(BAND_FEATURES * BANDS, _WIDE)
            self.wide = nn.LSTM(_WIDE, _WIDE)
            self.hints = nn.Linear(_WIDE, _HINTS * BANDS)
            self.along = nn.Linear(3 * BAND_FEATURES + _HINTS, _NARROW)
            self.identity = nn.Parameter(torch.zeros(BANDS, _NARROW))
            self.narrow = nn.LSTM(_NARROW, _NARROW)
            self.head = nn.Linear(2 * _NARROW, 2 + BIN_FEATURES)
        self.stages = Stages()
        if pretrained:
            self.load_state_dict(load(WEIGHTS.read_bytes()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        from torch_geic.compat.first_enhancer import stages_for  # it builds on this package

        super().__setstate__({"stages": stages_for(state["_modules"]["across"].in_features)} | state)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        from torch_geic.compat.first_enhancer import refit

        across = state_dict.get(f"{prefix}across.weight")
        if across is not None and across.shape[-1] != self.across.in_features:
            refit(self, across.shape[-1])
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _coefficients(self, bands: Tensor, hidden: list[Tensor] | None = None) -> tuple[Tensor, list[Tensor]]:
        """The network itself: from (batch, frame, feature, band) to (batch, frame, 2 + bin feature, band)."""
        x = bands[:, :, : self.across.in_features // BANDS].transpose(0, 1).to(self.identity.dtype)
        frames, batch = x.shape[:2]
        if hidden is None:
            wide, narrow = x.new_zeros(batch, _WIDE), x.new_zeros(batch * BANDS, _NARROW)
            hidden = [wide, wide, narrow, narrow]
        entering = self.across(x.flatten(2)).relu()
        wide, of_wide = _recur(self.wide, entering, hidden[:2])
        hints = self.hints(wide + entering).unflatten(-1, (BANDS, _HINTS))
        edge = hints.new_zeros(frames, batch, 1, x.shape[-2])
        beside = torch.cat([edge, x.mT.to(hints.dtype), edge], -2)
        around = [beside.narrow(-2, shift, BANDS) for shift in range(3)]
        entering = (self.along(torch.cat([*around, hints], -1)) + self.identity.to(hints.dtype)).relu().flatten(1, 2)
        narrow, of_narrow = _recur(self.narrow, entering, hidden[2:])
        result = self.head(torch.cat([narrow, entering], -1))
        return result.reshape(frames, batch, BANDS, -1).permute(1, 0, 3, 2), [*of_wide, *of_narrow]

    @staticmethod
    def _detection(coefficients: Tensor, bins: Tensor, shapes: Tensor) -> Detection:
        """From the network's output, the bins' features (batch, frame, feature, freq) and the bands' shapes."""
        in_bins = (coefficients.flatten(1, 2) @ shapes).unflatten(1, coefficients.shape[1:3])
        blend, bias, weights = in_bins[:, :, 0], in_bins[:, :, 1], in_bins[:, :, 2:]
        logits = bias + (weights * bins[:, :, : weights.shape[2]]).sum(-2)
        return Detection(logits.sigmoid().mT, blend.sigmoid().mT)

    def forward(self, mic: Tensor, cancelled: Tensor, corrected: Tensor, loudspeaker: Tensor) -> Detection:
        """The mask and the blend for whole signals.

        Args:
            mic: one microphone, (..., freq, frame), complex.
            cancelled: the same after an echo canceller.
            corrected: the same after a second, much quicker canceller, whose feed is the first one's echo estimate.
            loudspeaker: (..., L, freq, frame), aligned so that it leads its echo by at most 50 ms. L may be 0.
        """
        return self.stream(mic, cancelled, corrected, loudspeaker)[0]

    @without_autocast
    def stream(
        self,
        mic: Tensor,
        cancelled: Tensor,
        corrected: Tensor,
        loudspeaker: Tensor,
        state: DetectorState | None = None,
        *,
        cues: Tensor | None = None,
        restart: Tensor | None = None,
    ) -> tuple[Detection, DetectorState]:
        """The same for the next block, of at least one frame.

        `Enhancer` adds `cues` while its canceller adapts, and `restart` where earlier levels are to be forgotten.
        """
        check_complex("mic", mic, "freq", "frame")
        count = mic.shape[-2]
        sizes = ("freq", count), ("frame", mic.shape[-1])
        check_complex("cancelled", cancelled, *sizes, like=mic)
        check_complex("corrected", corrected, *sizes, like=mic)
        check_complex("loudspeaker", loudspeaker, "loudspeaker", *sizes, like=mic)
        spectra = [mic, cancelled, corrected, loudspeaker]
        if count != BINS:
            spectra = [x[..., :BINS, :] if count > BINS else pad(x, (0, 0, 0, BINS - count)) for x in spectra]
        features, of_features = extract(spectra, cues, restart, state and state.features)
        bands, bins = [x.reshape(-1, *x.shape[-3:]) for x in features]
        found, hidden = self._coefficients(bands, state and state.hidden)
        detection = self._detection(found.to(bins.dtype), bins, tables(mic).shapes)
        mask, blend = [x.reshape(*features.bins.shape[:-3], *x.shape[1:]) for x in detection]
        return Detection(*self.stages.on_all_bins(mask, blend, corrected)), DetectorState(of_features, hidden)


@functools.cache
def shipped_detector(device: torch.device, weights: Path = WEIGHTS) -> Detector:
    """One frozen copy for each device, for all that only runs it."""
    with torch.inference_mode(False):
        detector = Detector()
        detector.load_state_dict(load(weights.read_bytes()))
        return detector.requires_grad_(False).to(device)
