"""The live chain, for one or more frames: the front end, detection, the array and the postfilter."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_geic.enhancement.accidents import notice
from torch_geic.enhancement.array.dropouts import intact
from torch_geic.enhancement.array.live import combine
from torch_geic.enhancement.cancellation.live import Cancellation, Cancellers, blend_corrections
from torch_geic.enhancement.detection.activity import talkers_share
from torch_geic.enhancement.detection.caution import cautious
from torch_geic.enhancement.detection.network import Detector, DetectorState
from torch_geic.enhancement.front_end import FrontEnd, FrontEndState
from torch_geic.enhancement.postfilter import mixed, postfilter_gain


class StepsState(NamedTuple):
    """All zeros is the start."""

    front_end: FrontEndState | None
    detector: DetectorState
    caution: list[Tensor] | None
    talking: Tensor  # the probability that the talker is on, (..., 1)
    array: tuple[Any, ...] | None
    accidents: list[Tensor] | None = None


class Heard(NamedTuple):
    """What the front end and the detector make of some frames."""

    mics: Tensor  # without their echo, (..., M, freq, frame)
    mask: Tensor  # the talker's share of each time-frequency bin of the reference, (..., freq, frame)
    share: Tensor  # and of each frame's power, (..., 1, frame)
    feed: Tensor  # aligned with its echo, (..., L, freq, frame)
    restart: Tensor | None  # as in `Accidents`


class Chain(NamedTuple):
    """The stages and their options. The detector brings the front end that its weights were trained with.

    Without `safeguards`, the network's opinion of what it was shown stands as it is.
    """

    cancellers: Cancellers
    detector: Detector
    reference: int = 0
    algorithm: str = "mwf_ext"
    postfilter: float = 1.0
    safeguards: bool = True

    def listen(self, mic: Tensor, feed: Tensor, state: StepsState | None = None) -> tuple[Heard, StepsState]:
        """The first half of the chain, on (..., M, freq, frame) and (..., L, freq, frame)."""
        stages = self.detector.stages
        accidents: Any = None
        restart = of_accidents = of_front_end = of_caution = None
        if stages.notices_accidents:
            accidents, of_accidents = notice(mic.select(-3, self.reference), feed, state and state.accidents)
            mic, restart = mic * accidents.trusted.unsqueeze(-3), accidents.restart
        front_end = FrontEnd(Cancellation(mic, mic), Cancellation(mic, mic), feed)
        if feed.shape[-3]:
            run, before = stages.front_end, state and state.front_end
            front_end, of_front_end = run(self.cancellers, mic, feed, self.reference, before, accidents)
        heard, cancelled, corrected = [x.select(-3, self.reference) for x in (mic, *front_end.shown)]
        (mask, blend), of_detector = self.detector.stream(
            heard, cancelled, corrected, front_end.feed, state and state.detector, cues=front_end.cues, restart=restart
        )
        if self.safeguards and front_end.alarms is not None:
            mask, of_caution = cautious(mask, heard, cancelled, front_end.alarms, restart, state and state.caution)
        (mics,) = blend_corrections(*(front_end.cancellation if self.safeguards else front_end.shown), blend)
        share, talking = talkers_share(mask, mics.select(-3, self.reference), state and state.talking)
        after = StepsState(of_front_end, of_detector, of_caution, talking, None, of_accidents)
        return Heard(mics, mask, share, front_end.feed, restart), after

    def enhance(self, mic: Tensor, feed: Tensor, state: StepsState | None) -> tuple[Tensor, StepsState]:
        """The whole chain. It gives the talker at the reference, (..., freq, frame)."""
        (mics, mask, share, _, restart), after = self.listen(mic, feed, state)
        alone = mics.select(-3, self.reference) * postfilter_gain(mask, None, self.postfilter)
        if mic.shape[-3] == 1:
            return alone, after
        of_dropouts, of_filter, of_detector = (state and state.array) or (None, None, None)
        used, of_dropouts = intact(mic, self.reference, of_dropouts)
        combined, of_filter = combine(mics, used, mask, share, self.algorithm, self.reference, of_filter, restart)
        second = None
        if self.postfilter and self.detector.stages.listens_again:
            # The talker stands out far better here than in one microphone.
            no_feed = mic[..., :0, :, :]
            (second, _), of_detector = self.detector.stream(
                combined, combined, combined, no_feed, of_detector, restart=restart
            )
        gain = postfilter_gain(mask, self.algorithm, self.postfilter, second)
        output = mixed(alone, combined * gain, self.postfilter).where(used.sum(-3) > 1, alone)
        return output, after._replace(array=(of_dropouts, of_filter, of_detector))
