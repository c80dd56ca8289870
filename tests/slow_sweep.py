"""Rows of a sweep from a scene's waveforms, by `literal` and SciPy alone."""

import literal
import numpy as np
import scipy.signal
import torch
from literal import per_bin

from torch_geic.simulation import simulate

STFT = scipy.signal.ShortTimeFFT(np.sqrt(scipy.signal.get_window("hann", 512)), 256, 1, phase_shift=None)
KEYS = ["scene", "point", "echo_path", "algorithm"]


def later(x, frames):
    return np.pad(x, ((0, 0), (0, 0), (frames, 0)))[..., : x.shape[-1]]


class Scene:
    def __init__(self, settings, index, echo_path):
        dtype = torch.float64 if settings.precision == "double" else torch.float32
        s = simulate(settings, [index], dtype=dtype)
        self.settings, self.mics = settings, settings.num_mics
        silent = 0 * s.loudspeaker[0]
        signals = (s.speech[0], silent), (s.noise[0], silent), (s.echo[echo_path][0], s.loudspeaker[0])
        self.speech, self.noise, self.echo = (STFT.stft(torch.cat(x).double().numpy()) for x in signals)
        self.speech, self.noise, self.echo = (
            np.concatenate([x, *[later(x[self.mics :], k + 1) for k in range(settings.past_frames)]])
            for x in (self.speech, self.noise, self.echo)
        )
        self.talking, self.playing = (
            np.array([x[0, max(0, 256 * t - 256) : 256 * t + 256].any() for t in range(self.speech.shape[-1])])
            for x in (s.speech_active, s.echo_active)
        )
        transfer = np.fft.rfft(s.responses[0, 0].double().numpy(), 512).T
        self.rtf = transfer / transfer[:, [settings.reference]]
        mics, talker = s.mic_positions[0].double().numpy(), s.source_positions[0, 0].double().numpy()
        direction = (talker - mics.mean(0)) / np.linalg.norm(talker - mics.mean(0))
        ahead = (mics - mics[settings.reference]) @ direction / 343
        self.steering = np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(512, 1 / 16000), ahead))

    def weights(self, name, alpha, beta, gamma, bins=slice(None)):
        s, mics = self.settings, self.mics
        wiener = {"rank": s.rank, "reference": s.reference, "mu": s.mu, "clamp": s.clamp}

        def one(a, b, g, rtf, steering):
            t = np.vstack([np.eye(mics), -literal.bussgang(a, mics)[0]])
            return {
                "geic": lambda: literal.geic(a, rtf),
                "geic_gj": lambda: literal.griffiths_jim(a, steering),
                "geic_gevd": lambda: literal.geic(a, literal.rtf(b, g, mics, s.reference)),
                "mwf_ext": lambda: literal.mwf_ext(b, g, mics, **wiener),
                "mwf": lambda: np.eye(len(a), mics) @ literal.mwf_ext(b[:mics, :mics], g[:mics, :mics], mics, **wiener),
                "aec": lambda: t[:, s.reference],
                "aec_nr": lambda: t @ literal.mwf_ext(t.conj().T @ b @ t, t.conj().T @ g @ t, mics, **wiener),
                "nr_aec": lambda: t @ literal.mwf_ext(b[:mics, :mics], g[:mics, :mics], mics, **wiener),
            }[name]()

        return per_bin(one, alpha, beta, gamma, self.rtf[bins], self.steering[bins])

    def scores(self, weights, speech, noise, echo):
        result = literal.scores(weights, speech, noise, echo, self.settings.reference)
        residual = per_bin(lambda r: literal.bussgang(r, self.mics)[1], echo)
        linear = echo.copy()
        linear[:, : self.mics, : self.mics] -= residual
        for name, cov in (("erle_linear_i", linear), ("erle_residual_i", residual)):
            before = cov[:, self.settings.reference, self.settings.reference].real
            if before.any():
                result[name] = literal.loss(before, literal.power(weights, cov))[1]
        return result

    def model_row(self, row):
        speech, echo = covariance(self.speech, self.talking), covariance(self.echo, self.playing)
        noise = covariance(self.noise, np.ones_like(self.talking))
        mixed = [row[f"{k}_s"] * speech + noise + row[f"{k}_e"] * echo for k in ("alpha", "beta", "gamma")]
        return self.scores(self.weights(row["algorithm"], *mixed), speech, noise, echo)


def covariance(x, frames):
    return np.einsum("ift,jft->fij", x[..., frames], x[..., frames].conj()) / max(frames.sum(), 1)


def largest_gap(settings, rows):
    """The largest distance in dB between rows of a sweep with mode=model and their slow values."""
    gaps = []
    for (index, path), group in rows.groupby(["scene", "echo_path"], observed=True):
        scene = Scene(settings, index, path)
        for row in group.to_dict("records"):
            gaps += [abs(row[key] - value) for key, value in scene.model_row(row).items()]
    return np.max(gaps)


def assert_same_rows(found, expected, tolerance):
    found, expected = (x.sort_values(KEYS).reset_index(drop=True) for x in (found, expected))
    assert list(found.columns) == list(expected.columns)
    assert found[KEYS].equals(expected[KEYS])
    np.testing.assert_allclose(found.drop(columns=KEYS), expected.drop(columns=KEYS), rtol=0, atol=tolerance)
