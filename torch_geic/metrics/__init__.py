"""ΔSNR, ERLE and speech distortion, broadband and weighted for intelligibility, and SI-SDR and STOI.

All are differentiable, and all but STOI are in dB. Speech, noise and echo pass separately through one filter.
With loss(x) = 10·log10(power before / power after),

    SD = loss(speech),   ERLE = loss(echo),   ΔSNR = loss(noise) − loss(speech).

The weighted forms (`_i`) take the loss in each third-octave band, and average with the bands' importances.
"""

from torch_geic.metrics.intelligibility import stoi
from torch_geic.metrics.ratios import MAX_LOSS_DB, Scores, from_covariances, from_powers, from_signals
from torch_geic.metrics.waveforms import si_sdr

__all__ = ["MAX_LOSS_DB", "Scores", "from_covariances", "from_powers", "from_signals", "si_sdr", "stoi"]
