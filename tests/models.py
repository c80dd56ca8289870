"""Random matrices and spectra that follow the paper's signal model."""

from types import SimpleNamespace

import numpy as np
import torch
from torch.nn.functional import pad


def randn(*shape, seed=0, device="cpu", dtype=torch.complex128):
    wide = torch.complex128 if dtype.is_complex else torch.float64
    return torch.randn(shape, dtype=wide, generator=torch.Generator().manual_seed(seed)).to(device, dtype)


def rand(*shape, seed=0, device="cpu", dtype=torch.float64):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)).to(device, dtype)


def positive(size, batch=(6,), seed=0, device="cpu"):
    x = randn(*batch, size, 2 * size + 2, seed=seed, device=device)
    return x @ x.mH / x.shape[-1]


def model(mics, feeds, bins=6, seed=0, reference=0, device="cpu"):
    """Rank-1 speech, noise, and linear and residual echo, all as extended matrices."""
    seed *= 10
    rtf = randn(bins, mics, seed=seed, device=device)
    rtf = rtf / rtf[:, reference, None]
    speech_power = 2 + rand(bins, seed=seed + 1, device=device)
    path = randn(bins, feeds, mics, seed=seed + 2, device=device)
    mixing = torch.cat([path, torch.eye(feeds, device=device).expand(bins, -1, -1)], -1)
    parts = {
        "speech": speech_power[:, None, None] * rtf[:, :, None] * rtf[:, None].conj(),
        "noise": positive(mics, (bins,), seed + 3, device),
        "residual": 0.3 * positive(mics, (bins,), seed + 4, device) * (feeds > 0),
    }
    m = SimpleNamespace(**{name: pad(r, (0, feeds, 0, feeds)) for name, r in parts.items()})
    m.linear = mixing.mH @ positive(feeds, (bins,), seed + 5, device) @ mixing
    m.echo, m.rtf, m.path, m.speech_power = m.linear + m.residual, rtf, path, speech_power
    m.mix = lambda speech, echo: speech * m.speech + m.noise + echo * m.echo
    return m


def scene(mics=2, feeds=2, bins=5, frames=60, batch=(), seed=0, device="cpu", dtype=torch.complex128, noise=0.3):
    """Spectra with echo throughout, and a talker in every other run of 10 frames."""
    seed *= 10
    options = {"device": device, "dtype": dtype}
    active = (torch.arange(frames, device=device) // 10 % 2 == 1).expand(*batch, 1, frames)
    rtf = randn(*batch, bins, mics, seed=seed, **options)
    rtf = rtf / rtf[..., :1]
    speech = rtf.mT[..., None] * (randn(*batch, bins, frames, seed=seed + 1, **options) * active).unsqueeze(-3)
    loudspeaker = randn(*batch, feeds, bins, frames, seed=seed + 2, **options)
    echo = (randn(*batch, mics, feeds, bins, 1, seed=seed + 3, **options) * loudspeaker.unsqueeze(-4)).sum(-3)
    mic = speech + echo + noise * randn(*batch, mics, bins, frames, seed=seed + 4, **options)
    on = active.to(mic.real.dtype)
    return SimpleNamespace(mic=mic, loudspeaker=loudspeaker, speech=speech, echo=echo, rtf=rtf, on=on, off=1 - on)


def error_db(found, expected):
    found, expected = (x.detach().cpu().numpy() if isinstance(x, torch.Tensor) else x for x in (found, expected))
    assert found.shape == expected.shape
    return 10 * np.log10(np.sum(np.abs(found - expected) ** 2) / np.sum(np.abs(expected) ** 2) + 1e-40)


def close(found, expected, tolerance=1e-10):
    """An expected tensor or array must have the right type. Python's numbers have none, and take that of `found`."""
    dtype = None if isinstance(expected, torch.Tensor | np.ndarray) else found.dtype
    expected = torch.as_tensor(expected, dtype=dtype).to(found.device)
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
