"""Train a small mask network through MWF_ext, with a loss on the output alone, and test it on new talkers and rooms.

python scripts/train_masks.py [--speech DIR] [--noise PATH] [--steps 300] [--device cpu]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.data import ConcatDataset, DataLoader

import torch_geic as tg
import torch_geic.functional as F
from torch_geic import vad
from torch_geic.metrics import si_sdr
from torch_geic.simulation import SceneDataset

# Size in metres and the walls' reflection coefficient. No room is in both lists.
TRAINING_ROOMS = [([5, 5, 3], 0.15), ([4, 3.5, 2.5], 0.3), ([7, 4, 3], 0.45), ([3.5, 6, 2.8], 0.2)]
TEST_ROOMS = [([6, 4.5, 2.7], 0.35), ([3.6, 4, 3.2], 0.25)]
TEST_TALKERS = 3
TEST_SCENES = 32  # in each room

Batch = dict[str, Tensor]


class MaskNetwork(nn.Module):
    """Dilated convolutions over time and frequency, from three level-free features to the two masks."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, dilation in ((3, 1), (width, 2), (width, 4)):
            layers += [nn.Conv2d(inputs, width, 3, padding=dilation, dilation=dilation), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Conv2d(width, 2, 1))

    def forward(self, mic: Tensor, loudspeaker: Tensor) -> tuple[Tensor, ...]:
        cancelled = tg.GEIC()(
            mic[:, :1], loudspeaker, torch.ones_like(mic[:, 0].real), torch.ones_like(mic[0, :1, :, 0].T)
        )
        powers = torch.stack([mic[:, 0].abs(), cancelled.abs(), loudspeaker.abs().mean(1)], 1).square()
        features = (powers / powers.mean(-1, keepdim=True) + 1e-3).log() / 3
        return self.layers(features.contiguous(memory_format=torch.channels_last)).sigmoid().unbind(1)


def split_talkers(speech: Path, scratch: Path) -> tuple[Path, Path]:
    """Two folders of links: the last few talkers for the test, and the others for training."""
    talkers = sorted(path for path in speech.absolute().iterdir() if path.is_dir())
    if len(talkers) < 2 * TEST_TALKERS:
        raise SystemExit(f"--speech {speech}: needs a sub-folder for each of at least {2 * TEST_TALKERS} talkers")
    for name, group in (("training", talkers[:-TEST_TALKERS]), ("test", talkers[-TEST_TALKERS:])):
        (scratch / name).mkdir()
        for talker in group:
            (scratch / name / talker.name).symlink_to(talker)
    return scratch / "training", scratch / "test"


def scenes(rooms: list, count: int, first_seed: int, speech: Path | None, noise: Path | None) -> ConcatDataset:
    """Conversations of 4 s with Hammerstein echo. A synthetic talker has a new voice in every scene."""
    datasets = []
    for k, (size, reflection) in enumerate(rooms):
        overrides = f"room.size={size}", f"room.reflection={reflection}", "room.taps=256", "activity.duration=4"
        settings = tg.configure(
            "scene", *overrides, activity="conversation", seed=first_seed, speech=speech, noise=noise
        )
        datasets.append(SceneDataset(settings, count, start=k * count))
    return ConcatDataset(datasets)


def train(model: nn.Module, loader: DataLoader, device: torch.device) -> None:
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=len(loader))
    for step, batch in enumerate(loader, 1):
        mic, loudspeaker, speech = (batch[key].to(device) for key in ("mic", "loudspeaker", "speech"))
        loss = -si_sdr(model(mic, loudspeaker), speech[:, 0]).mean()
        optimiser.zero_grad()
        loss.backward()
        # No step is skipped: one that is not finite ends the run.
        nn.utils.clip_grad_norm_(model.parameters(), 5.0, error_if_nonfinite=True)
        optimiser.step()
        schedule.step()
        if step % 50 == 0:
            print(f"step {step}: SI-SDR {-loss.item():.1f} dB", flush=True)


def by_labels(labels: Callable[[Batch], tuple[Tensor, Tensor]], detectors: str) -> Callable[[Batch], Tensor]:
    def run(batch: Batch) -> Tensor:
        masks = vad.filter_masks(*labels(batch), "joint" if detectors == "joint" else "separate")
        return tg.WaveformFilter(tg.MWFExt())(batch["mic"], batch["loudspeaker"], masks.mixture, masks.interference)

    return run


def by_energy(batch: Batch) -> tuple[Tensor, Tensor]:
    return vad.energy_labels(F.stft(batch["mic"][:, 0]), F.stft(batch["loudspeaker"]))


def by_truth(batch: Batch) -> tuple[Tensor, Tensor]:
    return vad.frame_activity(batch["speech_active"]), vad.frame_activity(batch["echo_active"])


def by_ratio_masks(batch: Batch) -> Tensor:
    speech, rest = (F.stft(x[:, 0]).abs().square() for x in (batch["speech"], batch["mic"] - batch["speech"]))
    mask = speech / (speech + rest)
    return tg.WaveformFilter(tg.MWFExt())(batch["mic"], batch["loudspeaker"], mask, 1 - mask)


@torch.no_grad()
def score(system: Callable[[Batch], Tensor], batches: list[Batch]) -> Tensor:
    return torch.cat([si_sdr(system(batch), batch["speech"][:, 0]) for batch in batches])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--speech", type=Path, help="a sub-folder for each talker; by default the synthetic talker")
    parser.add_argument("--noise", type=Path)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    arguments, start = parser.parse_args(), time.perf_counter()
    torch.manual_seed(0)
    model = tg.WaveformFilter(tg.MWFExt(), MaskNetwork()).to(arguments.device)

    def network(batch: Batch) -> Tensor:
        return model(batch["mic"], batch["loudspeaker"])

    with tempfile.TemporaryDirectory() as scratch:
        training_speech, test_speech = (
            split_talkers(arguments.speech, Path(scratch)) if arguments.speech else (None, None)
        )
        test = DataLoader(scenes(TEST_ROOMS, TEST_SCENES, 1, test_speech, arguments.noise), 8)
        batches = [{key: x.to(arguments.device) for key, x in batch.items()} for batch in test]
        results = {
            "unprocessed": score(lambda batch: batch["mic"][:, 0], batches),
            "untrained network": score(network, batches),
        }
        training = scenes(TRAINING_ROOMS, arguments.steps, 0, training_speech, arguments.noise)
        train(model, DataLoader(training, len(TRAINING_ROOMS), shuffle=True), arguments.device)
    for detectors in ("separate", "joint"):
        results[f"energy VAD, {detectors}"] = score(by_labels(by_energy, detectors), batches)
    results["trained network"] = score(network, batches)
    for detectors in ("separate", "joint"):
        results[f"oracle VAD, {detectors}"] = score(by_labels(by_truth, detectors), batches)
    results["oracle ratio masks"] = score(by_ratio_masks, batches)

    print("\n| masks | SI-SDR (dB) | scenes in which the trained network is better |\n|---|--:|--:|")
    for name, values in results.items():
        wins = "" if name == "trained network" else f"{(results['trained network'] > values).sum()} of {len(values)}"
        print(f"| {name} | {values.mean():.1f} | {wins} |")
    size = sum(parameter.numel() for parameter in model.parameters())
    print(f"\n{size} parameters, {arguments.steps} steps, all finite; {time.perf_counter() - start:.0f} s in all")


if __name__ == "__main__":
    main()
