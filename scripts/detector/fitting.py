"""The loss, and the loop that lowers it."""

import itertools
import time
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from detector.clips import Clip
from torch_geic.enhancement import Detector
from torch_geic.enhancement.detection.features import BAND_FEATURES, tables

BATCH, PIECES = 16, 5  # each batch of clips is gone through in pieces, and the LSTMs' state is handed on
LEARNING_RATE, WEIGHT_DECAY = 2e-3, 0.05
# Making a clip costs more than learning from it, so each is drawn about three times from those of late.
FIRST_CLIPS, NEW_CLIPS, REMEMBERED_CLIPS = 10 * BATCH, 5, 2000
COMPRESSION = 0.3
# The errors below which a clip counts as solved. Lower ones would reward silence so well that talkers are missed.
COMPRESSED_FLOOR, PLAIN_FLOOR, PLAIN_FLOOR_WITHOUT_TALKER = 0.01, 3e-4, 0.02
PLAIN_SHARE, LINEAR_SHARE = 0.6, 10.0


def loss_of(mask: Tensor, blend: Tensor, spectra: Tensor, lost_speech: Tensor) -> Tensor:
    """The loss of each clip, from masks (clip, frame, bin).

    One error compares magnitudes to the power 0.3, which hears faint echo. The other, half on plain magnitudes and
    half on complex values, keeps the loud parts of the talker whole. Both count in dB, so that an easy clip must come
    out nearly perfect. The plain one also counts as it is, since a logarithm would give up on a missed talker.
    """
    cancelled, along, across, speech_along, speech_across = spectra.float().unbind(-2)
    along, across = mask * (cancelled + blend * along), mask * blend * across
    power, speech = along.square() + across.square() + 1e-12, speech_along.hypot(speech_across)
    excess = (power.log() * (COMPRESSION / 2)).exp() - (speech + 1e-6) ** COMPRESSION
    compressed = (excess.square() * torch.where(excess < 0, lost_speech[:, None, None], 1)).mean((1, 2))
    with_phase = (along - speech_along).square() + (across - speech_across).square()
    plain = ((power.sqrt() - speech).square() + with_phase).mean((1, 2)) / 2
    floor = PLAIN_FLOOR + PLAIN_FLOOR_WITHOUT_TALKER * (-20 * speech.square().mean((1, 2))).exp()
    decibels = 10 * ((compressed + COMPRESSED_FLOOR).log10() + PLAIN_SHARE * (plain + floor).log10())
    return decibels + LINEAR_SHARE * plain


def _losses(detector: Detector, clips: Sequence[Clip], hidden: list[Tensor]) -> Iterator[Tensor]:
    """The mean loss of each piece of a batch. `hidden` is the state to start from, and ends up as the last one."""
    *by_frame, kept, lost_speech = [torch.stack(parts) for parts in zip(*clips, strict=True)]
    shapes = tables(torch.zeros(())).shapes.T[kept].mT
    for bands, bins, spectra in zip(*[x.tensor_split(PIECES, 1) for x in by_frame], strict=True):
        with torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported()):
            coefficients, state = detector._coefficients(bands, hidden or None)
        hidden[:] = [x.detach().float() for x in state]
        mask, blend = detector._detection(coefficients.float(), bins.float(), shapes)
        yield loss_of(mask.mT, blend.mT, spectra, lost_speech).mean()


@torch.no_grad()
def validate(detector: Detector, clips: Sequence[Clip]) -> float:
    batches = [clips[k : k + BATCH] for k in range(0, len(clips), BATCH)]
    return float(np.mean([float(loss) for batch in batches for loss in _losses(detector, batch, [])]))


def _batches(clips: Iterator[Clip], rng: np.random.Generator) -> Iterator[list[Clip]]:
    recent = deque(itertools.islice(clips, FIRST_CLIPS), REMEMBERED_CLIPS)
    while True:
        recent.extend(itertools.islice(clips, NEW_CLIPS))
        yield [recent[k] for k in rng.choice(len(recent), BATCH)]


class Muon(torch.optim.Optimizer):
    """Momentum whose singular values are made about equal.

    `torch.optim.Muon` does that in bfloat16, which on a CPU without it takes twice as long as all the rest of a step.
    """

    def __init__(self, matrices: list[Tensor]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:
        rate = self.param_groups[0]["lr"]
        for matrix in self.param_groups[0]["params"]:
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix)).lerp_(matrix.grad, 0.05)
            update, tall = matrix.grad.lerp(momentum, 0.95), matrix.shape[0] > matrix.shape[1]
            update = (update.T if tall else update) / (update.norm() + 1e-12)
            for _ in range(5):  # a Newton-Schulz iteration, with Jordan's coefficients
                gram = update @ update.T
                update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
            matrix.mul_(1 - rate * WEIGHT_DECAY)
            matrix.sub_(update.T if tall else update, alpha=0.2 * rate * max(matrix.shape) ** 0.5)


@torch.no_grad()
def _first_weights(start: dict[str, Tensor] | None) -> Detector:
    """Random ones, or those of `start`. Features that `start` does not read get weights of 0."""
    detector = Detector(pretrained=False)
    if start is None:
        detector.head.weight.mul_(0.2)
        for lstm in (detector.wide, detector.narrow):
            lstm.bias_hh_l0.chunk(4)[1].add_(torch.linspace(0, 3, lstm.hidden_size))  # memories of many lengths
        return detector
    features = start["across.weight"].shape[1] // len(start["identity"])
    *of_bands, of_hints = start["along.weight"].tensor_split([features, 2 * features, 3 * features], 1)
    along = torch.cat([*[pad(x, (0, BAND_FEATURES - features)) for x in of_bands], of_hints], 1)
    for name, parameter in detector.named_parameters():
        given = along if name == "along.weight" else start[name]
        parameter.zero_()[tuple(map(slice, given.shape))] = given
    return detector


def fit(
    clips: Iterator[Clip], held_out: Sequence[Clip], steps: int, seed: int, start: dict[str, Tensor] | None
) -> Iterator[Detector]:
    """Train on an endless supply of clips. It reports, and yields the detector, twelve times."""
    torch.manual_seed(seed)
    rng, detector = np.random.default_rng(seed), _first_weights(start)
    named = dict(detector.named_parameters())
    matrices = [named.pop(name) for name in list(named) if "weight" in name and not name.startswith("head")]
    optimisers = [Muon(matrices), torch.optim.AdamW(named.values(), weight_decay=0)]
    step, recent, hidden, started = 0, [], [], time.monotonic()
    for batch in _batches(clips, rng):
        # Some batches go on from the last one's state, so that the network learns to recover from any.
        hidden = hidden if rng.random() < 0.25 else []
        for loss in _losses(detector, batch, hidden):
            detector.zero_grad()
            loss.backward()
            if not torch.nn.utils.clip_grad_norm_(detector.parameters(), 5.0).isfinite():
                print(f"Skipping a batch at step {step}: its gradient is not finite, at a loss of {loss.item():.1f}.")
                hidden.clear()
                break
            step, recent = step + 1, [*recent, loss.item()]
            for optimiser in optimisers:
                optimiser.param_groups[0]["lr"] = LEARNING_RATE * max(0, min(step / 60, 1, 1.4 * (1 - step / steps)))
                optimiser.step()
            if 12 * step // steps > 12 * (step - 1) // steps:
                losses = f"loss {np.mean(recent):.2f} dB, held out {validate(detector, held_out):.2f} dB"
                print(f"step {step} of {steps}: {losses}, {time.monotonic() - started:.0f} s", flush=True)
                recent = []
                yield detector
            if step == steps:
                return
