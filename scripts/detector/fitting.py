"""The loss, and the loop that lowers it."""

import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from detector.clips import Clip
from torch_geic.nn import Detector
from torch_geic.nn.features import band_shapes

BATCH, PIECES = 16, 3  # each batch of clips is gone through in pieces, and the LSTMs' state is handed on
LEARNING_RATE = 4e-3
COMPRESSION, LOST_SPEECH = 0.3, 1.5
# The errors below which a clip counts as solved: about those of noise at −55 dB, and of a 33 dB distortion ratio.
COMPRESSED_FLOOR, PLAIN_FLOOR = 3e-3, 2e-4
PLAIN_SHARE = 0.3


def loss_of(mask: Tensor, blend: Tensor, spectra: Tensor) -> Tensor:
    """In dB for each clip, so that an easy clip must be as nearly perfect as a hard one is tolerable.

    One term compares magnitudes to the power 0.3, which hears faint echo. The other compares plain magnitudes, which
    keeps the loud parts of the talker whole. The masks are (clip, frame, bin).
    """
    cancelled, along, across, speech = spectra.float().unbind(-2)
    power = mask.square() * ((cancelled + blend * along).square() + (blend * across).square()) + 1e-12
    excess = (power.log() * (COMPRESSION / 2)).exp() - (speech + 1e-6) ** COMPRESSION
    compressed = (excess.square() * torch.where(excess < 0, LOST_SPEECH, 1)).mean((1, 2))
    plain = (power.sqrt() - speech).square().mean((1, 2))
    return 10 * ((compressed + COMPRESSED_FLOOR).log10() + PLAIN_SHARE * (plain + PLAIN_FLOOR).log10())


def _losses(detector: Detector, clips: Sequence[Clip], hidden: list[Tensor]) -> Iterator[Tensor]:
    """The mean loss of each piece of a batch. `hidden` is the state to start from, and ends up as the last one."""
    *by_frame, kept = [torch.stack(parts) for parts in zip(*clips, strict=True)]
    shapes = band_shapes(torch.zeros(()))[0].T[kept].mT
    for bands, bins, spectra in zip(*[x.tensor_split(PIECES, 1) for x in by_frame], strict=True):
        with torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported()):
            coefficients, state = detector.coefficients(bands, hidden or None)
        hidden[:] = [x.detach().float() for x in state]
        mask, blend = detector.decide(coefficients.float(), bins.float(), shapes)
        yield loss_of(mask.mT, blend.mT, spectra).mean()


@torch.no_grad()
def validate(detector: Detector, clips: Sequence[Clip]) -> float:
    batches = [clips[k : k + BATCH] for k in range(0, len(clips), BATCH)]
    return float(np.mean([float(loss) for batch in batches for loss in _losses(detector, batch, [])]))


def fit(clips: Sequence[Clip], held_out: Sequence[Clip], steps: int, rng: np.random.Generator) -> Detector:
    detector = Detector(pretrained=False)
    with torch.no_grad():
        detector.head.weight.mul_(0.2)
        for lstm in (detector.wide, detector.narrow):
            lstm.bias_hh_l0.chunk(4)[1].add_(torch.linspace(0, 3, lstm.hidden_size))  # memories of many lengths
    named = dict(detector.named_parameters())
    matrices = [named.pop(name) for name in list(named) if "weight" in name and not name.startswith("head")]
    optimisers = [
        torch.optim.Muon(matrices, LEARNING_RATE, weight_decay=0.05, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(named.values(), LEARNING_RATE, weight_decay=0),
    ]
    step, recent, hidden, started = 0, [], [], time.monotonic()
    while step < steps:
        # Some batches go on from the last one's state, so that the network learns to recover from any.
        hidden = hidden if rng.random() < 0.25 else []
        for loss in _losses(detector, [clips[k] for k in rng.choice(len(clips), BATCH)], hidden):
            detector.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(detector.parameters(), 5.0, error_if_nonfinite=True)
            step, recent = step + 1, [*recent, loss.item()]
            for optimiser in optimisers:
                optimiser.param_groups[0]["lr"] = LEARNING_RATE * max(0, min(step / 60, 1, 1.4 * (1 - step / steps)))
                optimiser.step()
            if step % max(1, steps // 12) == 0:
                losses = f"loss {np.mean(recent):.2f} dB, held out {validate(detector, held_out):.2f} dB"
                print(f"step {step} of {steps}: {losses}, {time.monotonic() - started:.0f} s", flush=True)
                recent = []
    return detector
