"""What a run found, and what looked wrong."""

import logging
import math
import statistics
from dataclasses import dataclass
from pathlib import Path

from torch_geic.enhancement.files.blocks import Block, Source
from torch_geic.settings.enhance import MethodSettings

_LOG = logging.getLogger("torch_geic.recordings")
_EARLIEST_MS = -55.0  # buffers can put the feed a little behind its own echo, but hardly more than this
_EARLIEST_LIVE_MS = -5.0  # a frame is long enough to hold so much of the future
_SPARE_SECONDS = 0.05  # added to the advice, so that the delay may still wander
_MIN_ECHO_SECONDS = 0.25  # less is no basis for a figure


@dataclass(frozen=True)
class Report:
    """The findings of one run. `str(report)` is a summary for people; the warnings have been logged already.

    Attributes:
        seconds, rate, mics, loudspeakers: the recording's length, sample rate and channel counts.
        delay_ms: the median time by which the strongest echo lags the feed. None if no echo was found.
        delay_range_ms: the least and the greatest delay.
        drift_ppm: how fast the delay grows between jumps, in µs a second.
        echo_removed_db: the reference microphone's power over the output's, in all the time that the loudspeaker
            plays. A talker there counts as echo that was left, so it cannot flatter. None if no echo was found.
        level_change_db: the output's power over the reference microphone's, over the whole recording.
        warnings: a line each.
        output, figure: the files written.
    """

    seconds: float
    rate: int
    mics: int
    loudspeakers: int
    delay_ms: float | None
    delay_range_ms: tuple[float, float] | None
    drift_ppm: float | None
    echo_removed_db: float | None
    level_change_db: float
    warnings: tuple[str, ...]
    output: Path | None = None
    figure: Path | None = None

    def __str__(self) -> str:
        delay = removed = "no echo of the feed found"
        if self.delay_range_ms is not None:
            low, high = self.delay_range_ms
            delay = f"{self.delay_ms:.1f} ms" + (f", from {low:.1f} to {high:.1f} ms" if high - low >= 1 else "")
            delay += f", drifting by {self.drift_ppm:+.0f} ppm" if round(self.drift_ppm or 0) else ""
            removed = "not measurable, as the loudspeaker hardly plays"
        if self.echo_removed_db is not None:
            removed = (
                f"{self.echo_removed_db:.1f} dB while the loudspeaker plays, or more if the near end talks then too"
            )
        channels = f"{self.mics} microphone(s), {self.loudspeakers} loudspeaker(s)"
        rows = {
            "recording": f"{self.seconds:.1f} s at {self.rate} Hz, {channels}",
            "delay": delay,
            "echo removed": removed,
            "level change": f"{self.level_change_db:+.1f} dB over the whole recording",
            "output": self.output,
            "figure": self.figure,
        }
        if not self.loudspeakers:
            del rows["delay"], rows["echo removed"]
        return "\n".join(f"{name + ':':<14}{value}" for name, value in rows.items() if value is not None)


def _decibels(power: float, reference: float) -> float:
    """0 for two silences, and never infinite."""
    floor = 1e-20 * max(power, reference)
    return 10 * math.log10((power + floor) / (reference + floor)) if floor else 0.0


class Tally:
    """Gathers a `Report` from the blocks as they pass."""

    def __init__(self, mic: Source, feed: Source, rate: int, method: MethodSettings, warnings: list[str]) -> None:
        self.mic, self.feed, self.rate, self.method = mic, feed, rate, method
        self.warnings: list[str] = []
        self._energies, self._echo_energies, self._echo_samples = [0.0, 0.0], [0.0, 0.0], 0
        self._delays: list[float] = []
        self._drifts: list[float] = []
        self._mirrored, self._feed_silent = 0, True
        for warning in warnings:
            self.warn(warning)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        _LOG.warning(message)

    def add(self, block: Block) -> None:
        for k, signal in enumerate((block.before, block.after)):
            squares = signal.double().square()
            self._energies[k] += float(squares.sum())
            self._echo_energies[k] += float(squares[block.playing].sum())
        self._echo_samples += int(block.playing.sum())
        self._feed_silent &= block.feed_silent
        if block.alignment is not None and block.delays is not None:
            self._delays += (block.delays[:: self.rate // 2] * (1000 / self.rate)).tolist()
            self._drifts.append(block.alignment.drift * 1e6)
            self._mirrored += block.alignment.mirrored

    def report(self) -> Report:
        mic, feed = self.mic.name, self.feed.name
        delay = statistics.median(self._delays) if self._delays else None
        if not self._energies[0]:
            self.warn(f"{mic}: the reference microphone is silent, and so is the output")
        elif not self.feed.channels:
            pass  # the user has said that there is no echo
        elif self._feed_silent:
            self.warn(f"{feed} is silent, so no echo was removed")
        elif delay is None:
            self.warn(
                f"{feed} does not explain {mic}, so no echo was removed: either there is none, the files do not belong "
                "together, or the delay is beyond 2 s"
            )
        elif delay < _EARLIEST_MS - 1000 * self.method.mic_delay or (
            delay < 0 and 2 * self._mirrored > len(self._drifts)
        ):
            self.warn(f"{mic} is {-delay:.1f} ms ahead of {feed}: are the two swapped?")
        elif self.method.live and (ahead := -min(self._delays)) > 1000 * self.method.mic_delay - _EARLIEST_LIVE_MS:
            self.warn(
                f"{mic} is up to {ahead:.1f} ms ahead of {feed}, which live=true cannot cancel well; "
                f"mic_delay={ahead / 1000 + _SPARE_SECONDS:.2f} makes up for it"
            )
        measurable = delay is not None and self._echo_samples >= _MIN_ECHO_SECONDS * self.rate
        return Report(
            seconds=self.mic.length / self.rate,
            rate=self.rate,
            mics=self.mic.channels,
            loudspeakers=self.feed.channels,
            delay_ms=delay,
            delay_range_ms=(min(self._delays), max(self._delays)) if self._delays else None,
            drift_ppm=statistics.median(self._drifts) if self._drifts else None,
            echo_removed_db=_decibels(*self._echo_energies) if measurable else None,
            level_change_db=_decibels(self._energies[1], self._energies[0]),
            warnings=tuple(self.warnings),
        )
