"""The tolerance study as one would write it with pyroomacoustics, SciPy and NumPy.

It loops over scenes, echo paths and points, and takes all bins at once. It is spared what the package also does: making
the voices, drawing the errors, predicting the metrics from the model, splitting the echo, and storing the rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyroomacoustics as pra
import scipy.signal

from torch_geic.metrics.ratios import band_table

_RATE, _MICS, _TAPS = 16000, 2, 128
_STFT = scipy.signal.ShortTimeFFT(np.sqrt(scipy.signal.get_window("hann", 512)), 256, 1, phase_shift=None)


class Waveforms(NamedTuple):
    """Each is (channel, sample)."""

    speech: np.ndarray
    noise: np.ndarray
    feed: np.ndarray
    echoes: Sequence[np.ndarray]


def papers_responses(positions: np.ndarray, mics: np.ndarray) -> np.ndarray:
    """(source, mic, tap), from the positions of the talker, the noise and the loudspeakers."""
    room = pra.ShoeBox([5, 5, 3], _RATE, max_order=3, materials=pra.Material(1 - 0.15**2), use_rand_ism=True)
    for position in positions:
        room.add_source(position)
    room.add_microphone_array(mics.T).compute_rir()
    delay = pra.constants.get("frac_delay_length") // 2
    return np.array([[response[delay : delay + _TAPS] for response in of_mic] for of_mic in room.rir]).swapaxes(0, 1)


def simulate(sources: np.ndarray, responses: np.ndarray) -> Waveforms:
    """From the sources' signals and responses. Nobody walks, and no noise is diffuse."""
    rng = np.random.default_rng(0)

    def heard(signals: np.ndarray, first: int, level_db: float) -> np.ndarray:
        paths = responses[first : first + len(signals)].swapaxes(0, 1)
        image = scipy.signal.oaconvolve(signals[None], paths, axes=-1).sum(1)[:, : sources.shape[1]]
        return image * 10 ** (level_db / 20) / image[0].std()

    noise = heard(sources[1:2], 1, -5)
    noise += 0.01 * noise[0].std() * rng.standard_normal(noise.shape)
    feed = sources[2:] + (sources[2:] != 0) * rng.standard_normal(sources[2:].shape)
    return Waveforms(heard(sources[:1], 0, 0), noise, feed, [heard(x, 2, -5) for x in (feed, feed * feed * feed)])


def _adjoint(a: np.ndarray) -> np.ndarray:
    return a.conj().swapaxes(-1, -2)


def _covariance(x: np.ndarray, frames: np.ndarray) -> np.ndarray:
    chosen = x[..., frames]
    return chosen @ _adjoint(chosen) / frames.sum()


def _weights(mixture: np.ndarray, interference: np.ndarray, known: Sequence[np.ndarray]) -> np.ndarray:
    """GEIC, GEIC_GJ, GEIC_GEVD and MWF_ext as the columns of (freq, channel, 4)."""
    mics, feeds = slice(_MICS), slice(_MICS, None)

    def echo_path(r: np.ndarray) -> np.ndarray:
        return np.linalg.solve(r[:, feeds, feeds], r[:, feeds, mics])

    def scaled(r: np.ndarray) -> np.ndarray:
        return r / np.einsum("fii->f", r[:, mics, mics] - r[:, mics, feeds] @ echo_path(r)).real[:, None, None]

    path = echo_path(scaled(mixture) + scaled(interference))
    cancel = np.concatenate([np.broadcast_to(np.eye(_MICS), (len(path), _MICS, _MICS)), -path], 1)
    a, b = [_adjoint(cancel) @ r @ cancel for r in (mixture, interference)]
    factor = np.linalg.cholesky(b)
    inverse = np.linalg.inv(factor)
    ratios, vectors = np.linalg.eigh(inverse @ a @ _adjoint(inverse))
    pattern = factor @ vectors[..., -1:]
    gain = np.maximum(1 - 1 / ratios[:, -1:, None], 0) * pattern[:, :1].conj()
    wiener = cancel @ _adjoint(inverse) @ vectors[..., -1:] * gain
    constraints = np.concatenate([*[h[..., None] for h in known], pattern / pattern[:, :1]], -1)
    constraints = np.pad(constraints, [(0, 0), (0, path.shape[1]), (0, 0)])
    solved = np.linalg.solve(interference, constraints)
    return np.concatenate([solved / (constraints.conj() * solved).sum(1, keepdims=True), wiener], -1)


def _weighted_loss(weights: np.ndarray, cov: np.ndarray) -> np.ndarray:
    bands, importance = band_table(len(cov), _RATE)
    w = weights[:, : cov.shape[-1]]
    before, after = bands[1:] @ cov[:, :1, 0].real, bands[1:] @ (w.conj() * (cov @ w)).real.sum(1)
    return importance @ (10 * np.log10(before / np.maximum(after, 1e-10 * before)))


def losses(
    scene: Waveforms, masks: np.ndarray, counted: np.ndarray, known: Sequence[np.ndarray], past: int
) -> np.ndarray:
    """The losses of speech, noise and echo in dB, (echo path, point, 3, algorithm).

    Args:
        masks: the frames of R_β and R_γ, (point, 2, frame).
        counted: the frames on which the losses are measured.
        known: the RTF and the steering vector, each (freq, mic).
        past: the earlier frames of each feed that are channels too.
    """
    speech, noise, feed, *echoes = [_STFT.stft(x).swapaxes(0, 1) for x in (*scene[:3], *scene.echoes)]
    longer = np.pad(feed, [(0, 0), (0, 0), (past, 0)])
    feed = np.concatenate([longer[..., k : k + feed.shape[-1]] for k in range(past + 1)], 1)
    near_end, found = [_covariance(x, counted) for x in (speech, noise)], []
    for echo in echoes:
        parts = [*near_end, _covariance(np.concatenate([echo, feed], 1), counted)]
        x = np.concatenate([speech + noise + echo, feed], 1)
        each = [_weights(_covariance(x, mixture), _covariance(x, others), known) for mixture, others in masks]
        found.append([[_weighted_loss(weights, cov) for cov in parts] for weights in each])
    return np.array(found)
