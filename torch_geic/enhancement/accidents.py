"""Noticing two accidents at the microphone that would mislead the other live steps: a burst, and a mute.

Those steps remember levels for many seconds, so they restart once a level has proved to be no guide. A mute that leaves
a hiss would teach them that there is no echo, so they take it for digital silence, from which they learn nothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from torch_geic.functional.checks import real_type
from torch_geic.functional.steps import REAL_SERIES, SERIES, SPECTRUM
from torch_geic.kernels import REAL_VECTOR, SCALAR, Formula, Matrix, stack, where

# Levels are powers, and times are in frames, of which 80 make a second.
_BINS = slice(3, 301)  # from 80 Hz to 8 kHz
_BANDS, _WIDTH = 4, 36  # of these bins, up to 3.9 kHz
_STEADY, _HISS_RATE = 3.0, 0.1  # a hiss keeps within this factor of its mean in each band, which moves at this rate
_SYLLABLE, _MUTE, _LONG_MUTE = 4, 16, 64  # steady frames that are no longer speech, a mute, and one that misleads
_LOUDER = 30.0  # 15 dB, by which a sound stands out from a hiss, and a word from a pause
_FAR_LOUDER = 100.0  # 20 dB, by which a burst stands out from the usual level, and that from a mute
_USUAL_DELAY = 10  # after the feed, in which its echo may still be on its way
_ECHOING, _AUDIBLE = 0.8, 1e-3  # the feed's power is held while its echo may come: it falls by 30 dB in 0.4 s
_OTHER_DECAY = 0.95  # a switch's click is forgotten sooner than a talker
_OVERHEARD = 5.0  # times the feed's loudest frame, which is about half a second of speech
_DOUBTFUL_FRAMES = 14  # of sound after a mute, in which the search finds an echo if there is one
_LEVEL_DECAY, _MOST_RISE = 0.9995, 1.4  # of the usual level: 0.2 dB a second, and 1.5 dB a frame
_ORDINARY = 60  # frames of sound, after which the usual level is known
_LONGEST_BURST, _AFTER_BURST = 80, 20  # and the frames after which it is over
_FALLEN, _FALLEN_FRAMES = 1e-4, 60  # sound that stays 40 dB under the usual level for so long sets a new one


class Accidents(NamedTuple):
    """Each is 0 or 1, (..., 1, frame). Headphones look like a mute too, so only a first mute is doubted."""

    restart: Tensor  # the levels that have been remembered are to be forgotten
    live: Tensor  # 0 while the microphone only hisses, although the feed talks: the search and the cancellers wait
    trusted: Tensor  # the same for the first mute alone, which all steps take for silence
    doubted: Tensor  # the first sound after a long mute, if it may be echo


def _bursts(power: Matrix, is_sound: Matrix, *state: Matrix) -> list[Matrix]:
    """Whether to restart, and the next state. A peak that lasts becomes the usual level, unless it is steady noise."""
    usual, peak, loud_frames, frames_since, faint_frames, ordinary_frames = state  # `peak` is 0 outside a burst
    is_loud = power > (_FAR_LOUDER * usual).at_least(peak / _LOUDER)
    loud_frames = loud_frames * (power < _LOUDER * peak) + is_loud * is_sound
    peak = peak.at_least(is_loud * power)
    frames_since = (frames_since + 1) * (1 - is_loud)
    is_ordinary = (frames_since > _AFTER_BURST).at_least(1 - (peak > 0))
    # A call's first words stand out as a burst does, so the usual level must first have been heard.
    ordinary_frames = ordinary_frames + is_sound * is_ordinary
    is_known = ordinary_frames > _ORDINARY
    is_over = is_known * is_ordinary * (peak > 0)
    faint_frames = (faint_frames + is_sound) * (power < _FALLEN * usual.at_least(peak))
    has_fallen = faint_frames > _FALLEN_FRAMES
    restart = has_fallen.at_least(is_over * (peak > _FAR_LOUDER * usual))

    highest = where(is_known, _MOST_RISE * usual, power)
    usual = (is_ordinary * where(power < highest, power, highest)).at_least(_LEVEL_DECAY * usual)
    lasts = loud_frames > _LONGEST_BURST
    usual = where(has_fallen, power, where(lasts, peak, usual))
    goes_on = (1 - lasts) * (1 - is_over) * (1 - has_fallen)
    return [restart, usual, peak * goes_on, loud_frames * goes_on, frames_since, faint_frames, ordinary_frames]


def _mutes(sound: Matrix, usual: Matrix, steady_frames: Matrix, played: Matrix, *state: Matrix) -> list[Matrix]:
    """The fields of `Accidents` and the next state, from the powers of the microphone and of the feed."""
    most, least, varied_frames, echoing, overheard, other, played_in_mute, doubts = state
    # A steady feed has a steady echo, so the feed must have varied while the microphone has not.
    most = played.at_least(most * (steady_frames > 0))
    least = where((steady_frames > 0) * (least < played), least, played)
    varied_frames = (varied_frames + 1) * (most > _LOUDER * least)
    hisses = (steady_frames > _MUTE) * (varied_frames > _USUAL_DELAY)
    # If there has been sound while the feed played, the search knows whether it has an echo.
    overheard = overheard + played * (steady_frames < _SYLLABLE)
    # Only a first mute could mislead it. A later one is told from steady noise by being faint.
    is_first = hisses * (doubts < _DOUBTFUL_FRAMES) * (overheard < _OVERHEARD * most)
    is_muted = is_first.at_least(hisses * (_FAR_LOUDER * sound < usual))
    is_long = is_first * (steady_frames > _LONG_MUTE)
    played_in_mute = where(is_long, most, played_in_mute)
    echoing = played.at_least(_ECHOING * echoing)
    may_be_echo = (played_in_mute > 0) * (echoing > _AUDIBLE * played_in_mute)
    # What cannot be echo: the hiss, or a talker who has begun in a pause of the feed.
    other = where(is_long, sound, where(may_be_echo, other, sound.at_least(_OTHER_DECAY * other)))
    doubted = may_be_echo * (sound > _LOUDER * other) * (doubts < _DOUBTFUL_FRAMES)
    after = most, least, varied_frames, echoing, overheard, other, played_in_mute, doubts + doubted
    return [doubted * (doubts < 1), 1 - is_muted, 1 - is_first, doubted, *after]


def _notice(mic: Matrix, feed: Matrix, means: Matrix, steady_frames: Matrix, *state: Matrix) -> list[Matrix]:
    powers = mic.power()
    bands = stack(*[powers[k * _WIDTH : (k + 1) * _WIDTH].sum() for k in range(_BANDS)])
    is_steady = ((bands > _STEADY * means) + (_STEADY * bands < means)).sum() < 1
    means = where(is_steady, means + _HISS_RATE * (bands - means), bands)
    steady_frames = (steady_frames + 1) * is_steady
    after_burst, *of_bursts = _bursts(powers.sum(), steady_frames < _SYLLABLE, *state[:6])
    usual = of_bursts[0].at_least(of_bursts[1])
    played = feed.power().sum()
    after_mute, live, trusted, doubted, *of_mutes = _mutes(bands.sum(), usual, steady_frames, played, *state[6:])
    return [after_burst.at_least(after_mute), live, trusted, doubted, means, steady_frames, *of_bursts, *of_mutes]


_FLAGS = [REAL_SERIES] * len(Accidents._fields)
_STATE = [REAL_VECTOR] + [SCALAR] * 15  # the bands' means, the steady frames, 6 numbers for bursts and 8 for mutes
_notice_accidents = Formula("notice_accidents", _notice, [SPECTRUM, SPECTRUM, *_STATE], _FLAGS + _STATE, len(_STATE))


def notice(mic: Tensor, feed: Tensor, state: list[Tensor] | None) -> tuple[Accidents, list[Tensor]]:
    """From the next frames of one microphone (..., freq, frame) and of the feeds (..., L, freq, frame)."""
    heard = mic.detach()[..., _BINS, None, :]
    played = feed.detach().flatten(-3, -2).unsqueeze(-2) if feed.shape[-3] else heard.new_zeros(1, 1, mic.shape[-1])
    if state is None:
        zero = mic.new_zeros((), dtype=real_type(mic))
        state = [zero.new_zeros(_BANDS), *[zero for _ in _STATE[1:]]]
    restart, live, trusted, doubted, *state = _notice_accidents(heard, played, *state)
    return Accidents(restart, live, trusted, doubted), state


def restartable(formula: Formula) -> Callable[..., Sequence[Tensor]]:
    """The formula with a first argument `restart`, which clears its state where it is 1. It may be None."""
    old = formula.definition
    first = len(old.inputs) - old.states

    def step(restart: Matrix, *inputs: Matrix, **options: int) -> list[Matrix]:
        pairs = zip(old.inputs[first:], [x * (1 - restart) for x in inputs[first:]], strict=True)
        return old.function(*inputs[:first], *[x.hermitian() if slot.hermitian else x for slot, x in pairs], **options)

    new = Formula(f"restartable_{old.name}", step, [SERIES, *old.inputs], old.outputs, old.states)

    def run(restart: Tensor | None, *tensors: Tensor, **options: int) -> Sequence[Tensor]:
        return formula(*tensors, **options) if restart is None else new(restart, *tensors, **options)

    return run
