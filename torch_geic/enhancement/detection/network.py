"""The small causal network that tells the near-end talker from noise and from what a canceller has left of the echo."""

import functools
from importlib.resources import files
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
from torch_geic.functional.checks import check_complex
from torch_geic.functional.filtering import power
from torch_geic.nn.scripting import Unscriptable

WEIGHTS = files("torch_geic.enhancement.detection") / "detector.safetensors"
FIRST_WEIGHTS = files("torch_geic.enhancement.detection") / "first_detector.safetensors"  # of the first release
_WIDE, _NARROW, _HINTS = 192, 32, 6  # the two LSTMs' units, and the numbers that the first hands each band
_FIRST_FEATURES = 11, 8  # of bands and of bins, in the weights of the first release
_TOP_OCTAVE = slice(150, 280)  # 4 to 7.5 kHz, which stands in for all that lies above 8 kHz
_TOP_ROOT = 0.4  # of the share of its power that passes: a little gentler than 0.5, since it is only a stand-in
# Up to this many frames, plain products are quicker than PyTorch's LSTM, which reorders its weights in every call.
_MOST_FRAMES_BY_CELL = 3


class Detection(NamedTuple):
    """Both are (..., freq, frame), from 0 to 1."""

    mask: Tensor  # the talker's share of each cell's magnitude, after the blend
    blend: Tensor  # how much of the quick correction to apply: cancelled + blend·(corrected − cancelled)


class DetectorState(NamedTuple):
    """All that a `Detector` remembers between blocks. All zeros is the start; its fields are not public."""

    features: FeatureState
    hidden: list[Tensor]


def _recur(lstm: nn.LSTM, x: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Run over (frame, batch, feature), with a state of two tensors (batch, unit)."""
    frames, weights = x.shape[0], lstm.all_weights[0]
    if not isinstance(frames, int) or frames > _MOST_FRAMES_BY_CELL:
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


def _resize(layer: nn.Linear, inputs: int, outputs: int) -> None:
    layer.in_features, layer.out_features = inputs, outputs
    for parameter, shape in ((layer.weight, (outputs, inputs)), (layer.bias, (outputs,))):
        parameter.data, parameter.grad = parameter.new_zeros(shape), None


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
        if pretrained:
            self.load_state_dict(load(WEIGHTS.read_bytes()))

    @property
    def has_first_layout(self) -> bool:
        """Whether it holds weights of the first release, which read fewer features."""
        return self.across.in_features < BAND_FEATURES * BANDS

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Take the layout of the weights that are coming. The parameters stay those that an optimiser may hold."""
        across = state_dict.get(f"{prefix}across.weight")
        for bands, bins in ((BAND_FEATURES, BIN_FEATURES), _FIRST_FEATURES):
            if across is not None and self.across.in_features != bands * BANDS == across.shape[-1]:
                _resize(self.across, bands * BANDS, _WIDE)
                _resize(self.along, 3 * bands + _HINTS, _NARROW)
                _resize(self.head, 2 * _NARROW, 2 + bins)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _coefficients(self, bands: Tensor, hidden: list[Tensor] | None = None) -> tuple[Tensor, list[Tensor]]:
        """The network itself: from (batch, frame, feature, band) to (batch, frame, 2 + bin feature, band)."""
        x = bands[:, :, : self.across.in_features // BANDS].transpose(0, 1).to(self.identity.dtype)
        frames, batch = x.shape[:2]
        if hidden is None:
            hidden = [x.new_zeros(batch, _WIDE)] * 2 + [x.new_zeros(batch * BANDS, _NARROW)] * 2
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
    ) -> tuple[Detection, DetectorState]:
        """The same for the next block, of at least one frame. `Enhancer` adds `cues` while its canceller adapts."""
        check_complex("mic", mic, "freq", "frame")
        count, cells = mic.shape[-2], (("freq", mic.shape[-2]), ("frame", mic.shape[-1]))
        check_complex("cancelled", cancelled, *cells, like=mic)
        check_complex("corrected", corrected, *cells, like=mic)
        check_complex("loudspeaker", loudspeaker, "loudspeaker", *cells, like=mic)
        spectra = [mic, cancelled, corrected, loudspeaker]
        if count != BINS:
            spectra = [x[..., :BINS, :] if count > BINS else pad(x, (0, 0, 0, BINS - count)) for x in spectra]
        features, of_features = extract(spectra[0], spectra[1], spectra[2], spectra[3], cues, state and state.features)
        bands, bins = [x.reshape(-1, *x.shape[-3:]) for x in features]
        found, hidden = self._coefficients(bands, state and state.hidden)
        detection = self._detection(found.to(bins.dtype), bins, tables(mic).shapes)
        if not self.has_first_layout:
            detection = detection._replace(mask=detection.mask * tables(mic).audible)
        detection = Detection(*[x.reshape(*features.bins.shape[:-3], *x.shape[1:]) for x in detection])
        return _on_all_bins(detection, corrected, by_power=not self.has_first_layout), DetectorState(
            of_features, hidden
        )


@functools.cache
def shipped_detector(device: torch.device, first: bool = False) -> Detector:
    """One frozen copy for each device, for all that only runs it. `first` takes the weights of the first release."""
    with torch.inference_mode(False):
        detector = Detector()
        if first:
            detector.load_state_dict(load(FIRST_WEIGHTS.read_bytes()))
        return detector.requires_grad_(False).to(device)


def _on_all_bins(detection: Detection, spectrum: Tensor, by_power: bool) -> Detection:
    """Above 8 kHz, a frame gets the mean mask and blend of the octave below, weighted by its power.

    `by_power` averages the mask's square, which is the share of the power that passes in that octave.
    """
    above = spectrum.shape[-2] - BINS
    if above <= 0:
        return Detection(*[x[..., : spectrum.shape[-2], :] for x in detection]) if above else detection
    weights = power(spectrum[..., _TOP_OCTAVE, :]) + 1e-30
    weights = weights.detach() / weights.detach().sum(-2, keepdim=True)
    means = [(x[..., _TOP_OCTAVE, :] * weights).sum(-2, keepdim=True) for x in detection]
    if by_power:
        means[0] = ((detection.mask[..., _TOP_OCTAVE, :].square() * weights).sum(-2, keepdim=True) + 1e-12) ** _TOP_ROOT
    upper = [mean.expand(*mean.shape[:-2], above, -1) for mean in means]
    return Detection(*[torch.cat(parts, -2) for parts in zip(detection, upper, strict=True)])
