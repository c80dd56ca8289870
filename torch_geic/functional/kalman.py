"""One frame of the Kalman echo canceller, in one frequency bin.

The microphones hear d = Wᴴx + n, where x stacks the feeds' recent frames, W is the echo path, and n is the near end.
The path is a random walk, W ← W + noise of covariance Q, and P is the covariance of its estimate's error. All
microphones share P, so that a further one costs little. Every constant here is a ratio, so no level matters.
"""

from typing import NamedTuple

from torch_geic.functional.steps import FEED, SERIES, SPECTRUM
from torch_geic.kernels import COMPLEX_SCALAR, MATRIX, PACKED, SCALAR, Formula, Matrix, stack, where
from torch_geic.linalg.guards import safe_reciprocal

_LEVEL_RATE = 0.004  # of the long-term powers, for each frame in which the feed is on
_NEAR_END_RATE = 0.3  # of the near end's power, which the error stands in for
_ONSET_SHARE = 0.1  # of the newest error's power, added so that a talker's first frame already slows the filter
_NEAR_END_FLOOR = 0.01  # of the microphones' long-term power: a gated microphone must not pass for a lack of echo
_PRIOR, _MOST_DOUBT = 0.3, 3.0  # the trace of P at first and at most, against the microphones' power over the feed's
_SHAPE_NOISE, _BASE_NOISE = 0.1, 1e-6  # how much single taps change against the whole path, and with no path at all
_MOST_ECHO = 2.0  # the echo estimate's long-term power, against the microphones'
_AUDIBLE = 30.0  # a feed this far below its long-term power counts as a pause
_DRIFT_RATE, _DRIFT_LEAK = 0.007, 1e-4
_LOADING = 2e-6  # keeps P positive in single precision, although overlapping frames are nearly dependent
# A canceller that adds more than a little power has the wrong path, and P then grows.
_MISFIT_RATE, _HARMLESS_MISFIT, _RELEARNING = 0.04, 0.05, 0.2
# How much weaker the first and the last tap of an aligned path are expected to be. With fewer taps in doubt, the
# filter converges sooner, above all in double talk.
_FIRST_TAP_DB, _TAIL_DB, _LAST_STRONG_TAP = 3.0, 16.0, 2


class Memory(NamedTuple):
    """What the canceller carries from frame to frame. All zeros is the start."""

    path: Matrix  # W, (taps·L)×M
    doubt: Matrix  # P
    turn: Matrix  # i times the angle by which clock drift turns the path in each frame
    near_end: Matrix  # the power of n
    mic_level: Matrix
    feed_level: Matrix
    echo_level: Matrix  # the long-term power of Wᴴx
    misfit: Matrix  # the recent mean of (|error|² − |d|²)/(|error|² + |d|²)


def _at_most_one(numerator: Matrix, denominator: Matrix) -> Matrix:
    below = numerator < denominator
    return where(below, where(below, numerator, 0) * safe_reciprocal(denominator), 1)


def _mean_power(x: Matrix) -> Matrix:
    return x.power().sum() / len(x)


def _predicted(old: Memory, mic_power: Matrix, feed: Matrix, restart: Matrix, process_noise: Matrix) -> Memory:
    """The time update, W ← e^turn·W and P ← P + Q."""
    (taps, mics), feed_power = old.path.shape, _mean_power(feed)
    mic_level, feed_level, echo_level = [x * (1 - restart) for x in (old.mic_level, old.feed_level, old.echo_level)]
    # The levels hold while the feed pauses, and so does the path.
    rate = _LEVEL_RATE * _at_most_one(feed_power, feed_level) * (mic_power > 0)
    mic_level = mic_level + rate * (mic_power - mic_level)
    feed_level = feed_level + rate * (feed_power - feed_level)
    scale = mic_level * safe_reciprocal(feed_level)
    # Near 1 when this frame outweighs all the feed so far. What was learnt from so faint a feed is noise.
    novelty = (rate * feed_power * safe_reciprocal(feed_level)).power()
    kept = 1 - novelty.power()
    # A path that predicts far more echo than the microphones have heard is noise too.
    echo_level = echo_level + rate * (_mean_power(old.path.H @ feed) * kept.power() - echo_level)
    plausible = _at_most_one(_MOST_ECHO * mic_level, echo_level)
    path = old.path * ((1 + old.turn - 0.5 * old.turn.power()) * (kept * plausible))

    trace = old.doubt.diagonal().sum()
    change = process_noise * _at_most_one(_AUDIBLE * feed_power, feed_level) / mics
    unexplained = _BASE_NOISE + _PRIOR * novelty + _RELEARNING * (old.misfit - _HARMLESS_MISFIT).at_least(0)
    of_each_tap = _SHAPE_NOISE * change * path.power().sum(1) + scale * unexplained / taps
    doubt = old.doubt * _at_most_one(_MOST_DOUBT * scale, trace)
    # Noise along the path itself is a change of its gain and phase, as from a limiter, a volume knob or movement.
    doubt = doubt + path @ (path.H * change) + path.graph.eye(taps) * (of_each_tap + _LOADING * trace)
    echo_level = echo_level * plausible.power()
    return Memory(path, doubt.hermitian(), old.turn, old.near_end, mic_level, feed_level, echo_level, old.misfit)


def _shaped_like_a_room(feed: Matrix, frames: int) -> Matrix:
    """Scaling a frame of the feed scales the prior and the process noise of its tap, and leaves the model as it is."""
    fading = [_TAIL_DB * (k - _LAST_STRONG_TAP) / (frames - 1 - _LAST_STRONG_TAP) for k in range(frames)]
    powers = [10 ** (-max(0, x) / 10) for x in (_FIRST_TAP_DB, *fading[1:])]
    feeds, mean = len(feed) // frames, sum(powers) / frames
    return stack(*[feed[k * feeds : (k + 1) * feeds] * (power / mean) ** 0.5 for k, power in enumerate(powers)])


def _cancel(
    mic: Matrix, feed: Matrix, restart: Matrix, process_noise: Matrix, *memory: Matrix, aligned_frames: int = 0
) -> list[Matrix]:
    """The microphones without the echo that the updated path predicts, and then the next `Memory`.

    `aligned_frames`, the feed's number of frames, says that the strongest echo has been put at the second of them.
    """
    if aligned_frames:
        feed = _shaped_like_a_room(feed, aligned_frames)
    mic_power = _mean_power(mic)
    live = mic_power > 0  # a muted microphone says nothing of the room
    m = _predicted(Memory(*memory), mic_power, feed, restart, process_noise)
    error = (mic - m.path.H @ feed) * live
    error_power = _mean_power(error)
    near_end = m.near_end + _NEAR_END_RATE * (error_power - m.near_end)

    direction = m.doubt @ feed
    unknown_echo = abs((feed.H @ direction).real)
    floor = _NEAR_END_FLOOR * m.mic_level
    expected = unknown_echo + near_end + _ONSET_SHARE * error_power + floor
    inverse = safe_reciprocal(expected) * live
    step = direction @ (error.H * inverse)
    doubt = (m.doubt - direction @ (direction.H * inverse)).hermitian()

    size = m.path.power().sum() + len(mic) * m.doubt.diagonal().sum()
    along = (m.path.conj() * step).sum() * safe_reciprocal(size)
    turn = m.turn * (1 - _DRIFT_LEAK) + (along - along.conj()) * (_DRIFT_RATE / 2)
    excess = (error_power - mic_power) * safe_reciprocal(error_power + mic_power + floor)
    misfit = m.misfit + _MISFIT_RATE * live * (excess - m.misfit)
    updated = m._replace(path=m.path + step, doubt=doubt, turn=turn, near_end=near_end, misfit=misfit)
    return [error * (1 - unknown_echo * inverse), *updated]


_MEMORY = MATRIX, PACKED, COMPLEX_SCALAR, SCALAR, SCALAR, SCALAR, SCALAR, SCALAR  # the fields of `Memory`
_INPUTS = SPECTRUM, FEED, SERIES, SCALAR
cancel_echo = Formula("cancel_echo", _cancel, [*_INPUTS, *_MEMORY], [SPECTRUM, *_MEMORY], len(_MEMORY))
