"""`Enhancer` with its state, its queues and its care for bad samples.

One frame takes hundreds of tiny operators, and Python would be most of their time. So a call records one step and
replays it on the same tensors. A step must therefore not branch on a tensor's value.
"""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.precision import without_autocast
from torch_geic.common.torch_internals import tree_map_only
from torch_geic.enhancement.call.lookout import Lookout
from torch_geic.enhancement.call.queues import Queue, ResampledQueue
from torch_geic.enhancement.call.samples import Audio, in_form_of, to_floats
from torch_geic.enhancement.delay.coherence import LAGS
from torch_geic.enhancement.delay.decision import EARLIEST_LAG
from torch_geic.enhancement.enhancer import Enhancer, late_feed_message
from torch_geic.enhancement.grids import MOST_MICS
from torch_geic.functional.checks import check_integer
from torch_geic.kernels.runtime.replay import Replay
from torch_geic.nn.waveform import StepState

_LOG = logging.getLogger("torch_geic.call")
_LEAST_BACKLOG, _LEAD = 0.004, 0.15  # seconds: worth skipping, and by which the feed is then to come before its echo
_SMALL_SKIP = 0.025  # seconds; after a longer one, what has been learnt of the echo only misleads
_BEYOND_SCALE = 8.0  # no overshoot explains such a float, in a stream that keeps within ±1
_TRUSTED_SCALE = 0.5  # seconds of such floats, at most, after which they are the stream's scale
_LONG_PASSING, _PASSING_DECAY = 10, 0.9  # looks that find echo in the output, which is 2 s; the others lower the count


@dataclass(frozen=True)
class CallStatus:
    """What a `Call` knows after its last block. What it says of the echo is renewed five times a second.

    Attributes:
        has_echo: whether the microphone hears what is played. It is false with headphones, and before anything plays.
        delay_ms: how long after its turn in the queue a sample's echo is heard, to the nearest 12.5 ms. None while no
            echo is found. Below 0, the feed comes after its echo, and that needs `mic_delay`.
        feed_is_late: the feed comes too late to be cancelled, even with the present `mic_delay`.
        talking: the probability that the near end is talking.
        queued_seconds: how much of what was played still waits for its turn.
        bad_blocks: how many blocks had a NaN, an infinity or floats at the wrong scale, or made the enhancer overflow.
        echo_passes: the feed can be recognised in the output. If that lasts, a warning says what to do.
    """

    has_echo: bool
    delay_ms: float | None
    feed_is_late: bool
    talking: float
    queued_seconds: float
    bad_blocks: int
    echo_passes: bool = False


class Call:
    """Echo and noise removal for one live conversation: `play` what the loudspeaker gets, and `hear` the microphone.

    Audio is a NumPy array or a tensor of shape (sample, channel), or (sample,) for one channel, as floats, int16 or
    int32; or it is bytes of interleaved 16-bit samples. Blocks may have any length. One thread may call `hear` while
    others call the rest. Creating a call compiles all that it needs, so do that before the audio starts. It runs on
    the CPU, in constant memory, and is not differentiable.

    Args:
        sample_rate: of the microphones, and of the output.
        mics, loudspeakers: the numbers of channels. With no loudspeaker, only noise is removed.
        playback_rate: of what is played. None is `sample_rate`.
        options: those of `Enhancer`, such as `mic_delay`.

    Attributes:
        latency: the samples by which the output is late, whatever the blocks: 37.5 ms, plus `mic_delay`.
    """

    @without_autocast
    def __init__(
        self,
        sample_rate: int = 16000,
        *,
        mics: int = 1,
        loudspeakers: int = 1,
        playback_rate: int | None = None,
        **options: Any,
    ) -> None:
        enhancer = Enhancer(sample_rate, **options)
        self._hop, self._held_frames = enhancer.hop, enhancer.filter.future_frames
        self.sample_rate, self.playback_rate = sample_rate, sample_rate if playback_rate is None else playback_rate
        check_integer("mics", mics, 1, MOST_MICS)
        check_integer("loudspeakers", loudspeakers, 0)
        check_integer("playback_rate", self.playback_rate, 8000, 192000)
        self.latency = enhancer.latency + enhancer.hop  # a block can end anywhere within a hop
        self._output, self._played = Queue(1), Queue(loudspeakers)
        if loudspeakers and self.playback_rate != sample_rate:
            self._played = ResampledQueue(loudspeakers, self.playback_rate, sample_rate)
        self._output.put(np.zeros((enhancer.hop, 1), np.float32))

        def step(mic: Tensor, feed: Tensor, state: StepState | None) -> tuple[Tensor, StepState]:
            return enhancer.step(mic, feed, state=state)

        block = [torch.zeros(count, enhancer.hop, dtype=torch.float32, device="cpu") for count in (mics, loudspeakers)]
        with torch.no_grad():
            self._step = Replay(step, block, step(block[0], block[1], None)[1])
        self._step()
        self._step.restart()
        self._mic, self._feed, self._speech = [x.numpy().T for x in (*self._step.inputs, self._step.output[None])]
        self._reference, self._frame_rate = enhancer.filter.reference, sample_rate / enhancer.hop
        self._lookout = Lookout(enhancer.hop, sample_rate, enhancer.latency, self._played, self.playback_rate)
        self._filled = 0  # samples of the next hop
        self._lag: float | None = None  # of the echo, in frames and with `mic_delay`
        self._talking, self._bad_blocks, self._backlog = 0.0, 0, math.inf
        self._passes, self._passing = False, 0.0
        self._within_scale, self._warned = {"play": 0.0, "hear": 0.0}, set[str]()

    def play(self, audio: Audio) -> None:
        """Queue what is handed to the loudspeaker, at the time that you hand it over.

        Each sample that is heard uses up its length of the queue, and an empty queue counts as silence. If the
        echo proves to be ahead of the queue, as after a stall, the call skips what has been played already.
        """
        if not self._played.channels:
            raise ValueError("play: this call was set up with loudspeakers=0")
        self._played.put(self._checked("play", audio, self._played.channels, self.playback_rate))

    def drop_queued(self) -> None:
        """Forget what has been queued and will now not be played, as when the user interrupts."""
        self._played.clear()

    def hear(self, audio: Audio) -> Audio:
        """The near end's speech in one channel, with the block's type and number of samples, `latency` samples late."""
        samples = self._checked("hear", audio, self._mic.shape[1], self.sample_rate)
        heard, played = samples, self._played.take(len(samples))
        self._backlog = min(self._backlog, self._played.length)
        while count := min(len(heard), self._hop - self._filled):
            place = slice(self._filled, self._filled + count)
            self._mic[place], self._feed[place] = heard[:count], played[:count]
            heard, played, self._filled = heard[count:], played[count:], place.stop % self._hop
            if self._filled == 0:
                self._advance(played)
        return in_form_of(audio, self._output.take(len(samples))[:, 0])

    @property
    def status(self) -> CallStatus:
        """The delay, whether there is an echo, and whether the near end is talking."""
        lag, queued = self._lag, self._played.length / self.playback_rate
        delay_ms = None if lag is None else 1000 * (round(lag) - self._held_frames) / self._frame_rate
        is_late = lag is not None and lag < EARLIEST_LAG
        has_echo, passes = lag is not None, self._passes
        return CallStatus(has_echo, delay_ms, is_late, self._talking, queued, self._bad_blocks, passes)

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            _LOG.warning(message)

    def _note_bad_block(self, message: str) -> None:
        self._warn_once("bad", f"{message}; status.bad_blocks counts further such blocks")
        self._bad_blocks += 1

    def _checked(self, name: str, audio: Audio, channels: int, rate: int) -> np.ndarray:
        """Bad samples never reach the state, so all that has been learnt is kept."""
        samples = to_floats(name, audio, channels)
        peak, seconds = np.abs(samples).max(initial=0), len(samples) / rate
        if not math.isfinite(peak):
            self._note_bad_block(f"{name}: NaN or infinite samples were taken for silence")
            samples[~np.isfinite(samples)] = 0
        elif 0 < peak < 1:
            self._within_scale[name] = min(self._within_scale[name] + seconds / 10, _TRUSTED_SCALE)
        elif peak > _BEYOND_SCALE and self._within_scale[name] > 0:
            self._note_bad_block(f"{name}: a block up to {peak:.3g}, among blocks within ±1, was taken for silence")
            self._within_scale[name] -= seconds
            samples[:] = 0
        return samples

    def _advance(self, unused: np.ndarray) -> None:
        """Enhance one hop. `unused` is the feed of the rest of the block."""
        self._step()
        output = self._speech.copy()
        if not np.isfinite(output).all():
            self._note_bad_block("the enhancer overflowed, and began again")
            self._step.restart()
            output[:] = 0
        self._output.put(output)
        self._talking = self._step.state.filter.steps.talking.item()
        if self._played.channels and self._lookout.note(self._mic[:, self._reference], self._feed, output[:, 0]):
            self._follow_echo(unused)

    def _follow_echo(self, unused: np.ndarray) -> None:
        """Five times a second: find out where the echo is, and catch up with it or say why it passes."""
        # What has stayed in the queue all this time may have been played already.
        backlog, self._backlog = min(self._backlog, self._played.length) / self.playback_rate, math.inf
        lag, belief = [x.item() for x in self._step.state.filter.steps.front_end.delay.findings()]
        self._lag = lag if lag < EARLIEST_LAG or belief >= 1 else None
        expected = None if self._lag is None else (lag - self._held_frames) / self._frame_rate
        self._lookout.look(expected, unused, is_urgent=backlog > _LEAST_BACKLOG)
        sighting = self._lookout.sighting
        self._passes = bool(sighting and sighting.passes)
        self._passing = self._passing + 1 if self._passes else _PASSING_DECAY * self._passing
        if sighting:
            seen = sighting.lag * self._frame_rate + self._held_frames
            if self._lag is None or not EARLIEST_LAG <= seen < LAGS:  # within its reach, the enhancer is quicker
                self._lag = seen
                if sighting.age:
                    return
        if self._lag is not None:
            self._react(self._lag, backlog)

    def _react(self, lag: float, backlog: float) -> None:
        if lag < EARLIEST_LAG and backlog > _LEAST_BACKLOG:
            skipped = min(backlog, _LEAD - lag / self._frame_rate)
            self._played.skip(round(skipped * self.playback_rate))
            # The enhancer follows a small skip as a jump of the delay, and need only forget that the feed was late.
            front_end = self._step.state.filter.steps.front_end
            tree_map_only(Tensor, Tensor.zero_, front_end.delay.lateness() if skipped < _SMALL_SKIP else front_end)
            self._lookout.forget()
            self._lag = lag + skipped * self._frame_rate
            self._warn_once("skip", f"the queued feed was behind its echo, so {1000 * skipped:.0f} ms were skipped")
        elif lag < EARLIEST_LAG:
            self._warn_once("late", late_feed_message(lag, self._held_frames))
        elif lag >= LAGS:
            early = f"the feed comes {(lag - self._held_frames) / self._frame_rate:.1f} s before its echo"
            self._warn_once("early", f"{early}, which then cannot be cancelled; hand it over at most 2 s before")
        elif self._passes and self._passing >= _LONG_PASSING:
            advice = "turn the loudspeaker down if it distorts, or raise past_frames in a reverberant room"
            self._warn_once("passes", f"echo passes, although the feed comes in time; {advice}")
