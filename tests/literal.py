"""The paper's formulas, one bin at a time, in NumPy and SciPy. It shares no code with the package."""

import numpy as np
import scipy.linalg


def bussgang(cov, mics):
    path = np.linalg.pinv(cov[mics:, mics:], hermitian=True) @ cov[mics:, :mics]
    return path, cov[:mics, :mics] - cov[:mics, mics:] @ path


def geic(cov, rtf, quiescent=None, blocking=None):
    """The sidelobe canceller and the echo canceller, solved jointly as one least-squares problem."""
    mics, feeds = len(rtf), len(cov) - len(rtf)
    quiescent = rtf / np.vdot(rtf, rtf) if quiescent is None else quiescent
    blocking = scipy.linalg.null_space(rtf.conj()[None]) if blocking is None else blocking
    fixed = np.r_[quiescent, np.zeros(feeds)]
    if mics + feeds == 1:
        return fixed
    free = np.block([[blocking, np.zeros((mics, feeds))], [np.zeros((feeds, blocking.shape[1])), np.eye(feeds)]])
    return fixed - free @ np.linalg.pinv(free.conj().T @ cov @ free, hermitian=True) @ free.conj().T @ cov @ fixed


def griffiths_jim(cov, steering):
    mics = len(steering)
    blocking = np.zeros((mics, mics - 1), complex)
    for k in range(mics - 1):
        blocking[k, k], blocking[k + 1, k] = steering[k], -steering[k + 1]
    return geic(cov, steering, steering / mics, blocking)


def canceller(mixture, interference, mics):
    pooled = sum(r / np.trace(bussgang(r, mics)[1]).real for r in (mixture, interference))
    return np.vstack([np.eye(mics), -bussgang(pooled, mics)[0]])


def modes(mixture, interference, mics):
    t = canceller(mixture, interference, mics)
    a, b = (t.conj().T @ r @ t for r in (mixture, interference))
    ratios, vectors = scipy.linalg.eigh(a, b)
    return t, a, ratios[::-1], np.linalg.inv(vectors).conj().T[:, ::-1]


def rtf(mixture, interference, mics, reference=0):
    q = modes(mixture, interference, mics)[3][:, 0]
    return q / q[reference]


def mwf_ext(mixture, interference, mics, rank=1, reference=0, mu=1.0, clamp=True):
    t, a, ratios, q = modes(mixture, interference, mics)
    powers = (np.maximum(ratios - 1, 0) if clamp else ratios - 1)[:rank]
    speech = (q[:, :rank] * powers) @ q[:, :rank].conj().T
    return t @ np.linalg.solve(speech + mu * (a - speech), speech[:, reference])


def mwf_ext_full(mixture, interference, mics, rank=1, reference=0):
    """The GEVD of the extended matrices by the QZ algorithm; the modes with zeros on the loudspeakers are kept."""
    _, vectors = scipy.linalg.eig(mixture, interference)
    q = np.linalg.inv(vectors).conj().T
    a, b = (np.einsum("ik,ij,jk->k", vectors.conj(), r, vectors).real for r in (mixture, interference))
    zeros = np.argsort(np.linalg.norm(q[mics:], axis=0) / np.linalg.norm(q, axis=0))[:mics]
    kept = zeros[np.argsort(-a[zeros] / b[zeros])][:rank]
    speech = (q[:, kept] * np.maximum(a - b, 0)[kept]) @ q[:, kept].conj().T
    return np.linalg.solve(mixture, speech[:, reference])


def tracked(x, mask, forgetting, start=None):
    """(channel, frame) and (frame,) to (frame, channel, channel)."""
    a, weight, result = np.zeros((len(x), len(x)), complex) if start is None else start, 0.0, []
    for frame, m in zip(x.T, mask, strict=True):
        a = a + (1 - forgetting) * m * (np.outer(frame, frame.conj()) - a)
        weight = weight + (1 - forgetting) * m * (1 - weight)
        result.append(a / weight if start is None and weight > 0 else a)
    return np.array(result)


def with_prior(x, mask, forgetting, mics, lags):
    """`tracked` with the further taps loaded, from each frame's weight written out. Each feed row has a lag."""
    result, power = tracked(x, mask, forgetting), (np.abs(x[mics:]) ** 2).sum(0)
    needed = np.abs(lags) * max(7, 2 * np.count_nonzero(lags) / 3)
    for t, matrix in enumerate(result):
        rates = (1 - forgetting) * mask[: t + 1]
        weights = np.array([rate * np.prod(1 - rates[k + 1 :]) for k, rate in enumerate(rates)])
        frames = (weights @ power[: t + 1]) ** 2 / ((weights * power[: t + 1]) ** 2).sum()
        loading = (1 + 30 * (1 - weights.sum())) * np.maximum(0, needed / frames - 1)
        matrix += np.diag(np.r_[np.zeros(mics), loading] * matrix.diagonal())
    return result


CENTRES = [160, 200, 250, 315, 400, 500, 630, 800, 1000, 1250, 1600, 2000, 2500, 3150, 4000, 5000, 6300, 8000]
IMPORTANCE = [83, 95, 150, 289, 440, 578, 653, 711, 818, 844, 882, 898, 868, 844, 771, 527, 364, 185]


def loss(before, after, sample_rate=16000):
    """The broadband and the weighted loss in dB, from one-sided power spectra."""
    n_fft = 2 * (len(before) - 1)
    frequencies = np.abs(np.fft.fftfreq(n_fft, 1 / sample_rate))
    before, after = (np.r_[x, x[-2:0:-1]] for x in (before, after))

    def decibels(chosen):
        total = before[chosen].sum()
        return -10 * np.log10(max(after[chosen].sum() / total, 1e-10)) if total else 0

    losses, weights = [], []
    for nominal, importance in zip(CENTRES, IMPORTANCE, strict=True):
        centre = 10 ** (round(10 * np.log10(nominal)) / 10)
        band = (frequencies >= centre / 10**0.05) & (frequencies < centre * 10**0.05)
        if nominal <= sample_rate / 2 and band.any():
            losses.append(decibels(band))
            weights.append(importance)
    return decibels(slice(None)), np.average(losses, weights=weights)


def power(weights, cov):
    """wᴴRw in each bin, for a covariance on all channels or on the microphones."""
    weights = weights[:, : cov.shape[-1]]
    return np.einsum("fi,fij,fj->f", weights.conj(), cov, weights).real


def scores(weights, speech, noise, echo, reference=0):
    s, n, e = (loss(r[:, reference, reference].real, power(weights, r)) for r in (speech, noise, echo))
    return {
        "delta_snr": n[0] - s[0],
        "erle": e[0],
        "sd": s[0],
        "delta_snr_i": n[1] - s[1],
        "erle_i": e[1],
        "sd_i": s[1],
    }


def per_bin(function, *arrays, **options):
    arrays = [x.detach().cpu().numpy() if hasattr(x, "numpy") else x for x in arrays]
    return np.array([function(*items, **options) for items in zip(*arrays, strict=True)])
