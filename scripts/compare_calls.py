"""Make the tables of docs/live.md: the live enhancer in awkward calls, in noise, and in front of a speech recogniser.

    python scripts/compare_calls.py DATA [calls] [noise] [words]

DATA is as for compare_recordings.py. `noise` needs `pip install pesq pystoi`. `words` needs `pip install jiwer livekit
transformers`, and downloads Whisper.
"""

import argparse
import functools
import importlib
import statistics
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import peers
import situations
import torch
from compare_recordings import SILENT_DB, on_first_channels, ours, print_table, read_pair, with_talker
from situations import RATE, Method
from torch import Tensor

import torch_geic as tg

CASTS = 16
RECOGNISER = "openai/whisper-base"


def calls(data: Path) -> Iterator[list[str]]:
    enhancer, casts = tg.Enhancer(), situations.casts(data, CASTS, offset=2)
    rows = {
        "the feed comes 2 s before its echo; ERLE": (functools.partial(situations.feed_early, seconds=2), enhancer),
        "the feed comes 40 ms after its echo, with `mic_delay=0.09`; ERLE": (
            situations.feed_late,
            tg.Enhancer(mic_delay=0.09),
        ),
        "the delay falls by 40 ms; ERLE in the next 2 s": (situations.delay_jumps, enhancer),
        "the microphone is unmuted while the far end talks, from silence or a hiss; ERLE in the next 2 s": (
            situations.unmuted,
            enhancer,
        ),
        "both ends talk from the start; talker's score in the first 2 s": (situations.both_from_the_start, enhancer),
        "headphones, so the feed has no echo; talker's score": (situations.headphones, enhancer),
    }
    yield ["situation; score in dB", "median", "lower quartile", "worst"]
    for name, (situation, method) in rows.items():
        scores = [situation(method, cast) for cast in casts]
        lower, median, _ = statistics.quantiles(scores, method="inclusive")
        yield [name, *[f"{x:.0f}" if x < SILENT_DB else f"over {SILENT_DB}" for x in (median, lower, min(scores))]]


def noise(data: Path) -> Iterator[list[str]]:
    pesq, stoi = importlib.import_module("pesq").pesq, importlib.import_module("pystoi").stoi

    def scores(speech: Tensor, found: Tensor) -> list[float]:
        pair = speech.numpy(), found.numpy()
        return [pesq(RATE, *pair, "wb"), float(tg.metrics.si_sdr(found, speech)), stoi(*pair, RATE)]

    enhancer, rows = tg.Enhancer(), []
    for kind, speech, mic in situations.noisy_speech(data):
        rows.append([kind, *scores(speech, mic), *scores(speech, enhancer(mic[None], None))])
    means = pd.DataFrame(rows).groupby(0, sort=False).mean()
    means.loc["mean"] = means.mean()
    yield ["noise", "wide-band PESQ", "SI-SDR, dB", "STOI"]
    for kind, row in means.iterrows():
        cells = zip(row.iloc[:3], row.iloc[3:], (2, 1, 2), strict=True)
        yield [str(kind), *[f"{before:.{digits}f} → {after:.{digits}f}" for before, after, digits in cells]]


def words(data: Path) -> Iterator[list[str]]:
    """The talker of the talker's score, as Whisper hears it. The truth is what Whisper makes of that talker alone."""
    transformers, jiwer = importlib.import_module("transformers"), importlib.import_module("jiwer")
    transformers.logging.set_verbosity_error()
    processor = transformers.WhisperProcessor.from_pretrained(RECOGNISER)
    model = transformers.WhisperForConditionalGeneration.from_pretrained(RECOGNISER)

    def transcribe(audio: Tensor) -> str:
        features = processor((0.5 * audio / audio.abs().max()).numpy(), sampling_rate=RATE, return_tensors="pt")
        tokens = model.generate(features.input_features, language="en", max_new_tokens=64)
        return processor.tokenizer.basic_normalize(processor.batch_decode(tokens, skip_special_tokens=True)[0]).strip()

    methods: dict[str, Method] = {
        "unprocessed": lambda mic, feed: mic[0],
        "WebRTC AEC3": on_first_channels(peers.aec3),
        "`Enhancer`": tg.Enhancer(),
        "`enhance`": ours(),
    }
    index, talkers = pd.read_csv(data / "devices" / "index.csv"), sorted((data / "speech").iterdir())
    truths, heard = [], {name: [] for name in methods}
    for k, name in enumerate(index["name"][index["kind"] == "fst"]):
        mic, feed = read_pair(data, name)
        mic, speech = with_talker(mic, talkers[k % len(talkers)])
        truths.append(transcribe(speech))
        for system, method in methods.items():
            heard[system].append(transcribe(method(mic, feed)[-len(speech) :]))
    yield ["system", f"word error rate on {sum(len(text.split()) for text in truths)} words"]
    for system, texts in heard.items():
        yield [system, f"{100 * jiwer.wer(truths, texts):.0f} %"]


@torch.no_grad()
def main() -> None:
    tables = {"calls": calls, "noise": noise, "words": words}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="calls, noise or words; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"there is no table {unknown.pop()!r}")
    for name in arguments.tables or tables:
        print_table(tables[name](arguments.data))


if __name__ == "__main__":
    main()
