"""The loss, and the loop that lowers it."""

import itertools
import time
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from detector.clips import Clip
from torch_geic.enhancement import Detector
from torch_geic.enhancement.detection.features import band_shapes

BATCH, PIECES = 16, 3  # each batch of clips is gone through in pieces, and the LSTMs' state is handed on
LEARNING_RATE = 3e-3
# Making a clip costs more than learning from it, so each is drawn about three times from those of late.
FIRST_CLIPS, NEW_CLIPS, REMEMBERED_CLIPS = 10 * BATCH, 5, 2500
COMPRESSION, LOST_SPEECH = 0.3, 2.5
# The errors below which a clip counts as solved. Lower ones would reward silence so well that talkers are missed.
COMPRESSED_FLOOR, PLAIN_FLOOR, PLAIN_FLOOR_WITHOUT_TALKER = 0.01, 3e-4, 0.02
PLAIN_SHARE, LINEAR_SHARE = 0.6, 10.0


def loss_of(mask: Tensor, blend: Tensor, spectra: Tensor) -> Tensor:
    """The loss of each clip, from masks (clip, frame, bin).

    One error compares magnitudes to the power 0.3, which hears faint echo. The other compares plain magnitudes, which
    keeps the loud parts of the talker whole. Both count in dB, so that an easy clip must come out nearly perfect. The
    plain one also counts as it is, since a logarithm would give up on a clip whose talker has been missed.
    """
    cancelled, along, across, speech = spectra.float().unbind(-2)
    power = mask.square() * ((cancelled + blend * along).square() + (blend * across).square()) + 1e-12
    excess = (power.log() * (COMPRESSION / 2)).exp() - (speech + 1e-6) ** COMPRESSION
    compressed = (excess.square() * torch.where(excess < 0, LOST_SPEECH, 1)).mean((1, 2))
    plain = (power.sqrt() - speech).square().mean((1, 2))
    floor = PLAIN_FLOOR + PLAIN_FLOOR_WITHOUT_TALKER * (-20 * speech.square().mean((1, 2))).exp()
    decibels = 10 * ((compressed + COMPRESSED_FLOOR).log10() + PLAIN_SHARE * (plain + floor).log10())
    return decibels + LINEAR_SHARE * plain


def _losses(detector: Detector, clips: Sequence[Clip], hidden: list[Tensor]) -> Iterator[Tensor]:
    """The mean loss of each piece of a batch. `hidden` is the state to start from, and ends up as the last one."""
    *by_frame, kept = [torch.stack(parts) for parts in zip(*clips, strict=True)]
    shapes = band_shapes(torch.zeros(()))[0].T[kept].mT
    for bands, bins, spectra in zip(*[x.tensor_split(PIECES, 1) for x in by_frame], strict=True):
        with torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported()):
            coefficients, state = detector._coefficients(bands, hidden or None)
        hidden[:] = [x.detach().float() for x in state]
        mask, blend = detector._detection(coefficients.float(), bins.float(), shapes)
        yield loss_of(mask.mT, blend.mT, spectra).mean()


@torch.no_grad()
def validate(detector: Detector, clips: Sequence[Clip]) -> float:
    batches = [clips[k : k + BATCH] for k in range(0, len(clips), BATCH)]
    return float(np.mean([float(loss) for batch in batches for loss in _losses(detector, batch, [])]))


def _batches(clips: Iterator[Clip], rng: np.random.Generator) -> Iterator[list[Clip]]:
    recent = deque(itertools.islice(clips, FIRST_CLIPS), REMEMBERED_CLIPS)
    while True:
        recent.extend(itertools.islice(clips, NEW_CLIPS))
        yield [recent[k] for k in rng.choice(len(recent), BATCH)]


def fit(clips: Iterator[Clip], held_out: Sequence[Clip], steps: int, seed: int) -> Iterator[Detector]:
    """Train on an endless supply of clips. It reports, and yields the detector, twelve times."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    detector = Detector(pretrained=False)
    with torch.no_grad():
        detector.head.weight.mul_(0.2)
        for lstm in (detector.wide, detector.narrow):
            lstm.bias_hh_l0.chunk(4)[1].add_(torch.linspace(0, 3, lstm.hidden_size))  # memories of many lengths
    named = dict(detector.named_parameters())
    matrices = [named.pop(name) for name in list(named) if "weight" in name and not name.startswith("head")]
    optimisers = [
        torch.optim.Muon(matrices, LEARNING_RATE, weight_decay=0.06, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(named.values(), LEARNING_RATE, weight_decay=0),
    ]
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
