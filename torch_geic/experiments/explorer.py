"""One scene under the paper's model of VAD errors, quick enough to follow a slider."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic import metrics, vad
from torch_geic.catalog.metrics import PAPER_METRICS
from torch_geic.errors import InputError
from torch_geic.experiments.evaluation.model_mode import model_masks
from torch_geic.experiments.jobs.evaluators import lineup_of, observe
from torch_geic.functional.filtering import power
from torch_geic.results.report.wording import display, with_unit
from torch_geic.settings.sweep import SweepSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BEAM_BAND = (500, 2000)  # Hz


class Snapshot(NamedTuple):
    """The result of `Explorer.evaluate`."""

    scores: dict[str, metrics.Scores]
    ratios: Tensor  # (freq, M): the GEVD of the mixture and the interference, without their linear echo
    beams: dict[str, Tensor]  # (360,): the power gain for a plane wave from each degree of azimuth, from 0.5 to 2 kHz


class Explorer:
    """Simulates one scene once, and then evaluates the algorithms on it for any values of the six VAD factors.

    Args:
        settings: as from `configure("sweep", ...)`, in a simulated room; by default the paper's.
        scene: the scene's index.
    """

    def __init__(self, settings: SweepSettings | None = None, scene: int = 0) -> None:
        self.settings = s = settings or SweepSettings()
        if s.extra_systems:
            raise InputError("extra_systems: a system has no weights to explore")
        self._scene = scene
        self._other: Explorer | None = None  # the last one with another diffuse share
        scenes, observation = observe(s, [scene], torch.device("cpu"))
        if scenes.mic_positions is None or scenes.source_positions is None:
            raise InputError("room=measured: has no positions, so there is no beam pattern to draw")
        (self._components,) = observation.components(model_masks(observation, s.frame_forgetting))
        offsets = scenes.source_positions[0, : 2 + s.loudspeakers] - scenes.mic_positions[0].mean(0)
        self._azimuths = torch.atan2(offsets[:, 1], offsets[:, 0])
        self._angles = torch.arange(360.0).deg2rad()
        self._frequencies = torch.fft.rfftfreq(s.n_fft, 1 / s.sample_rate)
        self._band = (self._frequencies >= _BEAM_BAND[0]) & (self._frequencies <= _BEAM_BAND[1])
        directions = torch.stack([self._angles.cos(), self._angles.sin(), 0 * self._angles], -1)
        options = {"n_fft": s.n_fft, "reference": s.reference}
        self._waves = F.steering_vector(scenes.mic_positions[0], directions, sample_rate=s.sample_rate, **options)

    def evaluate(self, factors: vad.Factors | str, echo_path: str = "hammerstein") -> Snapshot:
        """Each algorithm's `scores` and `beams`, and the GEVD's `ratios`."""
        if echo_path not in self._components:
            raise InputError(f"echo_path={echo_path}: must be {' or '.join(self._components)}")
        s, c, mics = self.settings, self._components[echo_path], self.settings.num_mics
        matrices = vad.mixed_covariances(c.speech, c.noise, c.echo, factors)
        weights = dict(zip(s.algorithm_names, lineup_of(s).weights(matrices, *c.vectors)[:, 0, 0], strict=True))
        parts = [cov[0, 0] for cov in (c.speech, c.noise, c.echo)]
        scores = {
            name: metrics.from_covariances(w, *parts, reference=s.reference, sample_rate=s.sample_rate)
            for name, w in weights.items()
        }
        cancelled = [F.bussgang(cov[0, 0], mics).residual[:, :mics, :mics] for cov in matrices[1:]]
        beams = {
            name: power((w[:, :mics].conj() * self._waves).sum(-1))[:, self._band].mean(-1)
            for name, w in weights.items()
        }
        return Snapshot(scores, F.gevd(*cancelled).ratios, beams)

    def plot(self, echo_path: str = "hammerstein", *, diffuse_share: float | None = None, **factors: float) -> "Figure":
        """The metrics, the eigenvalues and the beam patterns.

        A factor that is not given is that of a perfect VAD. Another `diffuse_share` simulates the scene again.
        """
        from torch_geic.common.figures import add_legend, colour, labelled, new_figure, plain

        if diffuse_share not in (None, self.settings.diffuse_share):
            if self._other is None or self._other.settings.diffuse_share != diffuse_share:
                self._other = Explorer(dataclasses.replace(self.settings, diffuse_share=diffuse_share), self._scene)
            return self._other.plot(echo_path, diffuse_share=None, **factors)
        found = self.evaluate(vad.PRESETS["error_free"]._replace(**factors), echo_path)
        figure = new_figure(12, 4.2)
        bars = figure.add_subplot(131)
        ratios = figure.add_subplot(132)
        beams = figure.add_subplot(133, polar=True)
        shown, width = PAPER_METRICS, 0.84 / len(found.scores)
        for k, (name, scores) in enumerate(found.scores.items()):
            at = [j + (k + 0.5) * width - 0.42 for j in range(3)]
            values = [float(getattr(scores, key)) for key in shown]
            heights = [min(max(value, -10), 45) for value in values]
            drawn = bars.bar(at, heights, width, color=colour(k), label=plain(display(name)))
            bars.bar_label(drawn, [str(round(value)) for value in values], fontsize="small")
            beams.plot(self._angles, (10 * found.beams[name].log10()).clamp(-40, 15), color=colour(k))
        bars.set_xticks(range(3), [with_unit(key) for key in shown])
        bars.set(ylim=(-14, 50), title=f"Metrics, {display(echo_path)}")
        for k, values in enumerate(found.ratios.T):
            decibels = 10 * values.clamp_min(1e-6).log10()
            ratios.plot(self._frequencies / 1000, decibels, color=str(min(0.8, 0.1 + 0.5 * k)), label=f"mode {k + 1}")
        ratios.set(
            xlabel="frequency (kHz)", ylabel="ratio (dB); above 0 counts as speech", title="Eigenvalues", ylim=(-20, 45)
        )
        ratios.legend()
        for azimuths, name, marker in zip(
            self._azimuths.tensor_split([1, 2]), ("talker", "noise", "loudspeakers"), "*Xs", strict=True
        ):
            beams.plot(azimuths, 0 * azimuths + 15, marker, color="#333333", markersize=9, clip_on=False, label=name)
        beams.set(ylim=(-40, 15), yticks=[-30, -15, 0], title="Gain by azimuth (dB), 0.5 to 2 kHz")
        beams.tick_params(axis="x", pad=8)
        add_legend(figure, labelled([bars, beams]), loc="outside lower center", ncols=7)
        return figure
