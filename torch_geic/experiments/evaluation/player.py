"""Code that hears a scene, and gives labels, masks or a waveform."""

from typing import Any

import torch
from torch import Tensor

from torch_geic import vad
from torch_geic.errors import InputError
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.plugins import LABELS, Offer, Plugin, as_tensor, found_instead
from torch_geic.simulation import Scenes

Labels = tuple[Tensor, Tensor]  # of speech and of echo


class Player:
    """Plays one batch of scenes to plugins, and checks what they return.

    Attributes:
        faults: for each message, the scenes in which it holds. Reading them here would stall a GPU.
    """

    def __init__(self, scenes: Scenes, observation: Observation) -> None:
        self.scenes, self.observation, self.faults = scenes, observation, dict[str, Tensor]()

    def _call(self, plugin: Plugin, echo_path: str, labels: Labels | None, on_spectra: bool) -> Any:
        """All that it gets is a copy, since it may well scale its input in place."""
        scenes, o = self.scenes, self.observation
        spectra: dict[str, Offer] = {"mic": lambda: o.mic(echo_path), "loudspeaker": o.loudspeaker.clone}
        waveforms: dict[str, Offer] = {"mic": lambda: scenes.mic(echo_path), "loudspeaker": scenes.loudspeaker.clone}
        by_name = {f"{name}_waveform": offer for name, offer in waveforms.items()}
        by_name |= {
            "sample_rate": lambda: scenes.settings.sample_rate,
            "n_fft": lambda: o.transform.n_fft,
            "hop": lambda: o.transform.hop,
            "reference": lambda: o.reference,
            "clean_speech": (o.speech if on_spectra else scenes.speech).clone,
        }
        by_name |= {name: x.clone for name, x in zip(LABELS, labels or (), strict=False)}
        result = plugin(spectra if on_spectra else waveforms, by_name)
        if isinstance(result, tuple | list):
            return [as_tensor(x, o.speech.device) for x in result]
        return as_tensor(result, o.speech.device)

    def _noting_faults(self, message: str, x: Tensor, is_right: Tensor) -> Tensor:
        """Zeros take the place of wrong values, so that no later step is blamed for them."""
        self.faults[message] = ~is_right.flatten(1).all(1) | self.faults.get(message, False)
        return torch.where(is_right, x, 0).to(self.scenes.speech.dtype)

    def labels(self, detector: Plugin, echo_path: str) -> Labels:
        """A detector's two answers, each for frames or for samples, as labels of frames, (scene, 1, frame)."""
        o, result = self.observation, self._call(detector, echo_path, None, on_spectra=True)
        shapes = tuple(o.speech_active.shape), tuple(self.scenes.speech_active.shape)
        if not _is_pair(result) or any(x.dtype != torch.bool or x.shape not in shapes for x in result):
            expected = f"two boolean tensors of shape {shapes[0]} for frames or {shapes[1]} for samples"
            raise InputError(f"{detector.role}: expected {expected}, found {found_instead(result)}")
        speech, echo = [x if x.ndim == 3 else vad.frame_activity(x, *o.transform[:2]) for x in result]
        return speech, echo

    def masks(self, estimator: Plugin, echo_path: str, labels: Labels | None) -> Tensor:
        """The masks of R_β and R_γ, (scene, 1, 2, freq or 1, frame)."""
        result = self._call(estimator, echo_path, labels, on_spectra=True)
        scenes, _, bins, frames = self.observation.speech.shape
        shapes = (scenes, bins, frames), (scenes, 1, frames)
        if not _is_pair(result) or any(x.is_complex() or x.shape not in shapes for x in result):
            expected = f"the masks of the mixture and of the interference, real and of shape {shapes[0]} or {shapes[1]}"
            raise InputError(f"{estimator.role}: expected {expected}, found {found_instead(result)}")
        masks = torch.stack(torch.broadcast_tensors(*result), 1).unsqueeze(1)
        message = f"{estimator.role}: gave a mask that is negative or not finite"
        return self._noting_faults(message, masks, masks.isfinite() & (masks >= 0))

    def output(self, system: Plugin, echo_path: str, labels: Labels | None) -> Tensor:
        """A system's waveform, (scene, 1, sample)."""
        result = self._call(system, echo_path, labels, on_spectra=False)
        scenes, _, samples = self.scenes.speech.shape
        shapes = (scenes, samples), (scenes, 1, samples)
        if not isinstance(result, Tensor) or not result.is_floating_point() or result.shape not in shapes:
            raise InputError(f"{system.role}: expected a waveform of shape {shapes[0]}, found {found_instead(result)}")
        output = result.reshape(shapes[1])
        return self._noting_faults(f"{system.role}: gave a waveform that is not finite", output, output.isfinite())


def _is_pair(result: Any) -> bool:
    return isinstance(result, list) and len(result) == 2 and all(isinstance(x, Tensor) for x in result)
