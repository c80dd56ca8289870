"""`Enhancer` with its state, its queues and its care for bad samples.

One frame takes hundreds of tiny operators, and Python would be most of their time. So a call records one step and
replays it on the same tensors. A step must therefore not branch on a tensor's value.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.precision import without_autocast
from torch_geic.enhancement.call.queues import Queue, ResampledQueue
from torch_geic.enhancement.call.samples import Audio, in_form_of, to_floats
from torch_geic.enhancement.delay.decision import EARLIEST_LAG
from torch_geic.enhancement.enhancer import Enhancer, late_feed_message
from torch_geic.enhancement.grids import MOST_MICS
from torch_geic.functional.checks import check_integer
from torch_geic.kernels.runtime.replay import Replay
from torch_geic.nn.waveform import StepState

_LOG = logging.getLogger("torch_geic.call")


@dataclass(frozen=True)
class CallStatus:
    """What a `Call` knows after its last block.

    Attributes:
        has_echo: whether the microphone hears what is played. It is false with headphones, and before anything plays.
        delay_ms: how long after its turn in the queue a sample's echo is heard, to the nearest 12.5 ms. None while no
            echo is found. Below 0, the feed comes after its echo, and that needs `mic_delay`.
        feed_is_late: the feed comes too late to be cancelled, even with the present `mic_delay`.
        talking: the probability that the near end is talking.
        queued_seconds: how much of what was played still waits for its turn.
        bad_blocks: how many blocks had a NaN or an infinity, or made the enhancer overflow.
    """

    has_echo: bool
    delay_ms: float | None
    feed_is_late: bool
    talking: float
    queued_seconds: float
    bad_blocks: int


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
        self._heard, self._output, self._played = Queue(mics), Queue(1), Queue(loudspeakers)
        if loudspeakers and self.playback_rate != sample_rate:
            self._played = ResampledQueue(loudspeakers, self.playback_rate, sample_rate)
        self._paired = Queue(loudspeakers)  # the feed of the samples in `_heard`
        self._output.put(np.zeros((enhancer.hop, 1), np.float32))

        def step(mic: Tensor, feed: Tensor, state: StepState | None) -> tuple[Tensor, StepState]:
            return enhancer.step(mic, feed, state=state)

        block = [torch.zeros(count, enhancer.hop, dtype=torch.float32, device="cpu") for count in (mics, loudspeakers)]
        with torch.no_grad():
            self._step = Replay(step, block, step(block[0], block[1], None)[1])
        self._step()
        self._step.restart()
        self._mic, self._feed, self._speech = [x.numpy().T for x in (*self._step.inputs, self._step.output[None])]
        self._lag, self._belief, self._talking, self._bad_blocks = 0.0, 0.0, 0.0, 0

    def play(self, audio: Audio) -> None:
        """Queue what is handed to the loudspeaker, at the time that you hand it over.

        Each sample that is heard uses up its length of the queue, and an empty queue counts as silence.
        """
        if not self._played.channels:
            raise ValueError("play: this call was set up with loudspeakers=0")
        self._played.put(self._finite("play", to_floats("play", audio, self._played.channels)))

    def drop_queued(self) -> None:
        """Forget what has been queued and will now not be played, as when the user interrupts."""
        self._played.clear()

    def hear(self, audio: Audio) -> Audio:
        """The near end's speech in one channel, with the block's type and number of samples, `latency` samples late."""
        samples = self._finite("hear", to_floats("hear", audio, self._heard.channels))
        self._heard.put(samples)
        self._paired.put(self._played.take(len(samples)))
        while self._heard.length >= self._hop:
            self._advance()
        return in_form_of(audio, self._output.take(len(samples))[:, 0])

    @property
    def status(self) -> CallStatus:
        """The delay, whether there is an echo, and whether the near end is talking."""
        is_late = self._lag < EARLIEST_LAG
        has_echo = is_late or self._belief >= 1
        delay_ms = 1000 * (self._lag - self._held_frames) * self._hop / self.sample_rate if has_echo else None
        queued = self._played.length / self.playback_rate
        return CallStatus(has_echo, delay_ms, is_late, self._talking, queued, self._bad_blocks)

    def _note_bad_block(self, message: str) -> None:
        if not self._bad_blocks:
            _LOG.warning("%s; status.bad_blocks counts further such blocks", message)
        self._bad_blocks += 1

    def _finite(self, name: str, samples: np.ndarray) -> np.ndarray:
        """Bad samples never reach the state, so all that has been learnt is kept."""
        if not (finite := np.isfinite(samples)).all():
            self._note_bad_block(f"{name}: NaN or infinite samples were taken for silence")
            samples[~finite] = 0
        return samples

    def _advance(self) -> None:
        self._mic[:], self._feed[:] = self._heard.take(self._hop), self._paired.take(self._hop)
        self._step()
        output = self._speech.copy()
        if not np.isfinite(output).all():
            self._note_bad_block("the enhancer overflowed, and began again")
            self._step.restart()
            output[:] = 0
        self._output.put(output)
        steps, was_late = self._step.state.filter.steps, self._lag < EARLIEST_LAG
        self._talking = steps.talking.item()
        if steps.front_end is not None:
            self._lag, self._belief = [x.item() for x in steps.front_end.delay.findings()]
        if self._lag < EARLIEST_LAG and not was_late:
            _LOG.warning(late_feed_message(self._lag, self._held_frames))
