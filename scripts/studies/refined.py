"""Where refined masks help and where they do not: the tables of docs/findings.md, as mean SI-SDRs in dB.

    python scripts/findings_refined.py DATA [TABLE ...] [--seed 1] [--scenes 16] [--sketches FILE]

Each cell has the labels as they are, and then the refined masks. A scene counts as at least −20 dB. The method's
constants were chosen on the talkers of DATA/training/speech with seed 100, and these are those of DATA/speech.
"""

import argparse
import dataclasses
import runpy
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor

import torch_geic as tg
import torch_geic.functional as F

MEASURED = "room=measured array.layout=circular room.responses={data}/rirs"
ERRORS = {"true labels": (0, 0), "30 % misses": (0.3, 0), "50 % misses": (0.5, 0), "30 % of both": (0.3, 0.3)}
FEWER_ERRORS = ("true labels", "50 % misses", "30 % of both")
ROOMS = {"the paper's room": "", "4 microphones": "array.mics=4", "office": "room=office", "measured rooms": MEASURED}
CONDITIONS = {
    "1 microphone": "array.mics=1",
    "8 microphones": "array.mics=8",
    "8 microphones, measured rooms": f"array.mics=8 {MEASURED}",
    "a second talker, 5 dB weaker": "interferers=1",
    "the same with 4 microphones": "interferers=1 array.mics=4",
    "kitchen noise": "noise={data}/noise/dishes_60s.wav",
    "a clipping loudspeaker": "nonlinearity=clipping feed_noise_db=null",
    "no loudspeaker": "loudspeakers=0",
    "turns of 0.3 s": "activity.turn=0.3",
}
Labels = tuple[Tensor, Tensor]


class Conversations:
    """Scenes as spectra. With a `share`, the talker is on for so much of the time, in three turns."""

    def __init__(self, options: argparse.Namespace, words: str, echo_path: str, share: float | None = None) -> None:
        data, indices = options.data, range(options.scenes)
        audio = f"speech={data}/speech", f"noise={data}/noise/restaurant_babble_16k.wav"
        words_of_row = shlex.split(words.format(data=shlex.quote(str(data))))
        settings = tg.configure("scene", "activity=conversation", *audio, *words_of_row, seed=options.seed)
        scenes = tg.simulation.simulate(settings, indices)
        if share is not None:
            always = dataclasses.replace(settings, activity=tg.settings.ActivitySettings(onset=0))
            phases = torch.arange(len(scenes)).unsqueeze(1) / len(scenes)
            is_on = (3 * torch.arange(settings.num_samples) / settings.num_samples + phases) % 1 < share
            speech = tg.simulation.simulate(always, indices).speech * is_on.unsqueeze(1)
            scenes = dataclasses.replace(scenes, speech=speech, speech_active=is_on)
        self.scenes, self.waveform = scenes, scenes.mic(echo_path)
        self.mic, self.feed = F.stft(self.waveform), F.stft(scenes.loudspeaker)
        self.past = 16 if "room=" in words else 0
        self.detectors = "separate" if settings.loudspeakers else "joint"

    def labels(self, kind: str) -> Labels:
        if kind == "energy":
            return tg.vad.energy_labels(self.mic[:, 0], self.feed)
        if kind == "network":
            return tg.vad.detector_labels(self.waveform[:, 0], self.scenes.loudspeaker, 16000, 512, 256)
        truth = [tg.vad.frame_activity(x) for x in (self.scenes.speech_active, self.scenes.echo_active)]
        miss, false_alarm = ERRORS[kind]
        return tg.vad.corrupt_labels(*truth, miss=miss, false_alarm=false_alarm, burst=5, seed=1)

    def score(self, algorithm: str, for_geic: Tensor, mixture: Tensor, interference: Tensor) -> float:
        if algorithm == "GEIC":
            rtf = self.scenes.with_errors(self.scenes.rtf(512))
            output = tg.GEIC(past_frames=self.past)(self.mic, self.feed, for_geic, rtf)
        elif algorithm == "GEIC_GEVD":
            output = tg.GEICGEVD(past_frames=self.past)(self.mic, self.feed, mixture, interference, mask=for_geic)
        else:
            output = tg.MWFExt(past_frames=self.past)(self.mic, self.feed, mixture, interference)
        talker = self.scenes.speech[:, 0]
        return tg.metrics.si_sdr(F.istft(output, talker.shape[-1]), talker).clamp_min(-20).mean().item()

    def cell(self, kind: str, algorithm: str = "MWF_ext", sketches: dict[str, Callable] | None = None) -> str:
        labels = self.labels(kind)
        mixture, interference = tg.RefineMasks(self.past)(self.mic, self.feed, labels[0])
        masks = [tg.vad.filter_masks(*labels, self.detectors), (interference, mixture, interference)]
        if sketches:
            cancelled = sketches["cancel"](self.mic, F.stack_frames(self.feed, self.past))
            found = (
                sketches["refine"](cancelled, labels[0]),
                sketches["refine_with_echo"](cancelled, labels[0], self.feed),
            )
            masks += [(1 - mask, mask, 1 - mask) for mask in found]
        return " / ".join(f"{self.score(algorithm, *each):.1f}".replace("-", "−") for each in masks)


def rooms(options: argparse.Namespace) -> Iterator[list[str]]:
    yield ["MWF_ext", *ERRORS]
    sketches = runpy.run_path(options.sketches) if options.sketches else None
    for path in ("linear", "hammerstein"):
        for name, words in ROOMS.items():
            made = Conversations(options, words, path)
            yield [f"{path}, {name}", *(made.cell(kind, sketches=sketches) for kind in ERRORS)]


def filters(options: argparse.Namespace) -> Iterator[list[str]]:
    yield ["", *FEWER_ERRORS]
    for path in ("linear", "hammerstein"):
        for name, words in ROOMS.items():
            made = Conversations(options, words, path)
            for algorithm in ("GEIC", "GEIC_GEVD"):
                yield [f"{algorithm}, {path}, {name}", *(made.cell(kind, algorithm) for kind in FEWER_ERRORS)]


def conditions(options: argparse.Namespace) -> Iterator[list[str]]:
    kinds = *FEWER_ERRORS, "energy", "network"
    yield ["MWF_ext", *kinds]
    rows = [(name, words, None) for name, words in (ROOMS | CONDITIONS).items()]
    for name in ("the paper's room", "office"):
        rows += [(f"talker on {100 * share:.0f} %, {name}", ROOMS[name], share) for share in (0.15, 0.85)]
    for path in ("linear", "hammerstein"):
        for name, words, share in rows:
            made = Conversations(options, words, path, share)
            yield [f"{path}, {name}", *map(made.cell, kinds)]


@torch.no_grad()
def main() -> None:
    tables = {table.__name__: table for table in (rooms, filters, conditions)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(tables)}; by default all")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scenes", type=int, default=16)
    parser.add_argument("--sketches", help="a file with cancel, refine and refine_with_echo, whose scores then follow")
    options = parser.parse_args()
    for name in options.tables or tables:
        for k, cells in enumerate(tables[name](options)):
            print(f"| {' | '.join(cells)} |" + f"\n|---|{'--:|' * (len(cells) - 1)}" * (k == 0), flush=True)
        print()


if __name__ == "__main__":
    main()
