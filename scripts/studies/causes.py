"""An experiment for each explanation in the findings. It takes the supposed cause away, and shows what is left."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch

import torch_geic as tg
import torch_geic.functional as F
from studies.common import CONVERSATIONS, DOUBLE_TALK, Options, scores, show, sweep, tolerated, with_interval
from studies.refined import ROOMS, Conversations
from torch_geic import results as R

Table = Iterator[list[str]]
_STILL = "sources.talker_speed=0"
_TOLD_THE_TRUTH = "steering_error.degrees=0 steering_error.gain_db=0 steering_error.phase=0"


def lead_of_mwf(options: Options) -> Table:
    """MWF_ext leads in ΔSNR where only the GEIC adapts during speech. Residual echo takes the gain of both."""
    yield ["ΔSNR, linear echo", "MWF_ext", "GEIC", "lead"]
    for name, words in {
        "the paper's scenes": DOUBLE_TALK,
        "the same, almost without echo": f"{DOUBLE_TALK} ser_db=60",
        "conversations, a joint detector": f"{CONVERSATIONS} detectors=joint",
        "conversations, separate detectors": CONVERSATIONS,
        "those, almost without echo": f"{CONVERSATIONS} ser_db=60",
    }.items():
        mwf, geic = [scores(sweep(options, words), x).delta_snr_i for x in ("mwf_ext", "geic")]
        yield [name, *map(with_interval, (mwf, geic, mwf - geic))]


def harm_of_misses(options: Options) -> Table:
    """Misses hurt because they put speech into R_γ, and not because R_β loses frames."""
    yield ["SI-SDR of MWF_ext, linear echo", "true labels", "30 % misses", "only in R_β", "only in R_γ"]
    for name in ("the paper's room", "office"):
        made = Conversations(options, ROOMS[name], "linear")
        true, wrong = [tg.vad.filter_masks(*made.labels(kind)) for kind in ("true labels", "30 % misses")]
        cases = (true, true), (wrong, wrong), (wrong, true), (true, wrong)
        yield [name, *[f"{made.score('MWF_ext', true.geic, a.mixture, b.interference):.1f}" for a, b in cases]]


def less_to_lose(options: Options) -> Table:
    """A filter that gains less tolerates more misses, whatever takes the gain away."""
    yield ["", "ΔSNR of MWF_ext", "at 30 % misses", "misses that it tolerates", "that the GEIC tolerates"]
    for name, words, path in (
        ("2 microphones", "", "linear"),
        ("Hammerstein echo", "", "hammerstein"),
        ("noisy microphones", "sensor_noise_db=-10", "linear"),
        ("8 microphones", "array.mics=8", "linear"),
        ("8 noisy microphones", "array.mics=8 sensor_noise_db=10", "linear"),
    ):
        found = sweep(options, f"study=tolerance false_alarm=0 algorithms=[geic,mwf_ext] {words}")
        gains = [with_interval(scores(found, "mwf_ext", path, miss=miss).delta_snr_i) for miss in (0, 0.3)]
        yield [name, *gains, *[tolerated(found, "miss", x, path) for x in ("mwf_ext", "geic")]]


def geic_in_the_office(options: Options) -> Table:
    """The GEIC cancels the talker, since it adapts during speech with a transfer function that does not fit."""
    yield ["GEIC in the office, linear echo", "ΔSNR", "loss of noise", "SD", "SD of MWF_ext"]
    for name, words in {
        "the paper's scenes": DOUBLE_TALK,
        "a talker who sits still": f"{DOUBLE_TALK} {_STILL}",
        "no steering errors": f"{DOUBLE_TALK} {_TOLD_THE_TRUTH}",
        "neither": f"{DOUBLE_TALK} {_STILL} {_TOLD_THE_TRUTH}",
        "conversations, adapting during speech": f"{CONVERSATIONS} detectors=joint",
        "conversations, adapting without speech": CONVERSATIONS,
    }.items():
        found = sweep(options, f"room=office {words}")
        geic = scores(found, "geic")
        columns = geic.delta_snr_i, geic.noise_loss, geic.sd_i, scores(found, "mwf_ext").sd_i
        yield [name, *map(with_interval, columns)]


def gain_with_true_labels(options: Options) -> Table:
    """Refined masks beat true labels because they also use the frames without echo."""
    yield ["SI-SDR of MWF_ext", "the paper's frames", "all frames, by the true labels", "refined"]
    for path in ("linear", "hammerstein"):
        for name in ("the paper's room", "office", "measured rooms"):
            made = Conversations(options, ROOMS[name], path)
            speech, _ = made.labels("true labels")
            papers, refined = made.cell("true labels").split(" / ")
            yield [f"{path}, {name}", papers, f"{made.score('MWF_ext', ~speech, speech, ~speech):.1f}", refined]


def misses_of_detectors(options: Options) -> Table:
    """A real detector misses the talker's weak frames, which do little harm."""
    yield ["linear echo", "frames missed", "their share of the energy", "SI-SDR", "with as many random misses"]
    made = Conversations(options, "", "linear")
    energy, (speech, echo) = F.stft(made.scenes.speech[:, :1]).abs().square().sum(-2), made.labels("true labels")
    for kind in ("energy", "network"):
        missed = speech & ~made.labels(kind)[0]
        rate, share = missed.sum() / speech.sum(), (energy * missed).sum() / energy.sum()
        random, _ = tg.vad.corrupt_labels(speech, echo, miss=rate.item(), burst=5)
        found = [made.score("MWF_ext", *tg.vad.filter_masks(labels, echo)) for labels in (speech & ~missed, random)]
        yield [kind, f"{100 * rate:.0f} %", f"{100 * share:.0f} %", *[f"{x:.1f}" for x in found]]


def beamformer_first(options: Options) -> Table:
    """NR→AEC leaves more noise because its beamformer works against the echo too."""
    yield ["linear echo", "ΔSER of that beamformer", "ΔSNR of NR→AEC", "ΔSNR of MWF_ext"]
    for name, words in {"with echo": "", "almost without": "ser_db=60"}.items():
        found = sweep(options, f"{CONVERSATIONS} baselines=true {words}")
        columns = scores(found, "mwf").delta_ser_i, *[scores(found, x).delta_snr_i for x in ("nr_aec", "mwf_ext")]
        yield [name, *map(with_interval, columns)]


def gap_to_the_model(options: Options) -> Table:
    """Measurements depart from the model because a scene is short, and not because speech has pauses."""
    yield ["the median gap in MWF_ext's ΔSNR, linear echo", "10 s", "60 s"]
    words = "mode=labels miss=0,0.1,0.3 false_alarm=0,0.1,0.3 burst=5 activity.duration=10,60 scenes=16"
    chosen = [("echo_path", "==", "linear"), ("algorithm", "==", "mwf_ext")]
    with tempfile.TemporaryDirectory() as folder:
        for talker, noise in enumerate(torch.randn(3, 16000 * 60, generator=torch.Generator().manual_seed(0))):
            tg.audio.write_audio(Path(folder, "white", f"{talker}.wav"), 0.1 * noise, 16000)
        for name, more in {"real speech": "", "steady white talkers": f"'speech={folder}/white'"}.items():
            gaps = R.theory_gap(sweep(options, f"{words} {more}"), filters=chosen)
            yield [name, *[f"{x:.1f}" for x in gaps[gaps.metric == "delta_snr_i"]["median"]]]


def tables(options: Options) -> None:
    for experiment in (
        lead_of_mwf,
        harm_of_misses,
        less_to_lose,
        geic_in_the_office,
        gain_with_true_labels,
        misses_of_detectors,
        beamformer_first,
        gap_to_the_model,
    ):
        show(experiment.__doc__ or "", experiment(options))
