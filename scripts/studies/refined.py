"""Where refined masks help and where they do not.

The tables are mean SI-SDRs in dB, with the labels as they are and then with refined masks. A scene counts as at least
−20 dB. The method's constants were chosen on the talkers of DATA/training/speech with seed 100, and these are others.
"""

import dataclasses
import runpy
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import torch_geic as tg
import torch_geic.functional as F
from studies.common import HEARD, MEASURED, Options, overrides, save, show, sweep
from torch_geic import results as R
from torch_geic.common.figures import colour, new_figure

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

    def __init__(self, options: Options, words: str, echo_path: str, share: float | None = None) -> None:
        indices = range(options.scenes or 16)
        settings = tg.configure("scene", *overrides(options, f"activity=conversation seed=1 {words}"))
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


def rooms(options: Options) -> Iterator[list[str]]:
    yield ["MWF_ext", *ERRORS]
    sketches = runpy.run_path(options.sketches) if options.sketches else None
    for path in ("linear", "hammerstein"):
        for name, words in ROOMS.items():
            made = Conversations(options, words, path)
            yield [f"{path}, {name}", *(made.cell(kind, sketches=sketches) for kind in ERRORS)]


def filters(options: Options) -> Iterator[list[str]]:
    yield ["", *FEWER_ERRORS]
    for path in ("linear", "hammerstein"):
        for name, words in ROOMS.items():
            made = Conversations(options, words, path)
            for algorithm in ("GEIC", "GEIC_GEVD"):
                yield [f"{algorithm}, {path}, {name}", *(made.cell(kind, algorithm) for kind in FEWER_ERRORS)]


def conditions(options: Options) -> Iterator[list[str]]:
    kinds = *FEWER_ERRORS, "energy", "network"
    yield ["MWF_ext", *kinds]
    rows = [(name, words, None) for name, words in (ROOMS | CONDITIONS).items()]
    for name in ("the paper's room", "office"):
        rows += [(f"talker on {100 * share:.0f} %, {name}", ROOMS[name], share) for share in (0.15, 0.85)]
    for path in ("linear", "hammerstein"):
        for name, words, share in rows:
            made = Conversations(options, words, path, share)
            yield [f"{path}, {name}", *map(made.cell, kinds)]


def tables(options: Options) -> None:
    for title, table in (("In each room", rooms), ("The other filters", filters), ("Other conditions", conditions)):
        show(title, table(options))


def cure(options: Options) -> None:
    """The README's figure."""
    words = f"study=robust miss=0,0.1,0.2,0.3,0.4,0.5 false_alarm=0 algorithms=[mwf_ext,unprocessed] {HEARD} seed=1"
    lines = {
        "with refined masks": ("mwf_ext", "refined", colour(0), "o-"),
        "with the VAD's labels": ("mwf_ext", "labels", colour(3), "s-"),
        "the microphone": ("unprocessed", "labels", "grey", "--"),
    }
    figure = new_figure(9, 5.6)
    panels = figure.subplots(2, 2, sharex=True, sharey="row")
    for column, (title, room) in zip(panels.T, (("The paper's room", ""), ("An office", "room=office")), strict=True):
        means = R.summarise(sweep(options, f"{words} {room} echo_paths=[linear]"), "miss", ["si_sdr", "estoi"])
        text = R.format_table(means.drop(columns="reference"))
        show(title, [text.columns, *text.to_numpy()])
        for axes, metric in zip(column, ("si_sdr", "estoi"), strict=True):
            for name, (algorithm, masks, hue, style) in lines.items():
                own = means[(means.metric == metric) & (means.algorithm == algorithm) & (means.masks == masks)]
                axes.plot(100 * own.miss, own["mean"], style, color=hue, label=name)
                axes.fill_between(
                    100 * own.miss, own["mean"] - own.ci, own["mean"] + own.ci, color=hue, alpha=0.15, lw=0
                )
            axes.grid(alpha=0.3)
        column[0].set_title(title)
        column[1].set_xlabel("active frames that the VAD misses (%)")
    panels[0, 0].set_ylabel("quality: SI-SDR (dB)")
    panels[1, 0].set_ylabel("intelligibility: ESTOI")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    save(options, "cure", figure)
