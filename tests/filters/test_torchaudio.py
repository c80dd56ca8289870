"""Our spectra, masks, covariances and transfer functions pass to and from torchaudio as they are."""

import pytest
import torchaudio
from models import close, error_db, rand, scene
from torchaudio.transforms import PSD, RTFMVDR, SoudenMVDR

import torch_geic as tg
import torch_geic.functional as F


def psd(spectrum, labels):
    """torchaudio does not broadcast a mask over the bins."""
    return PSD()(spectrum, labels.expand_as(spectrum[..., 0, :, :]))


@pytest.mark.parametrize("mics", [1, 2, 5])
def test_without_loudspeakers_the_geic_is_its_mvdr_beamformer(mics, device):
    s = scene(mics, 0, batch=(2,), device=device)
    mask = rand(2, 5, 60, device=device)
    cov = F.covariance(s.mic, mask)
    close(cov, PSD()(s.mic, mask))
    expected = torchaudio.functional.mvdr_weights_rtf(s.rtf, cov, 0, diagonal_loading=False, eps=0)
    close(F.geic_weights(cov, s.rtf), expected)
    close(tg.GEIC()(s.mic, None, mask, s.rtf), RTFMVDR()(s.mic, s.rtf, cov, 0, diagonal_loading=False, eps=0))


def test_each_takes_the_others_transfer_function(device):
    s = scene(3, 0, batch=(2,), frames=400, device=device)
    mixture, noise = psd(s.mic, s.on), psd(s.mic, s.off)
    ours = F.rtf_gevd(mixture, noise, 3)
    theirs = torchaudio.functional.rtf_power(mixture, noise, 0, n_iter=30, diagonal_loading=False)
    close(ours, theirs / theirs[..., :1], 1e-8)
    found = RTFMVDR()(s.mic, ours, noise, 0, diagonal_loading=False, eps=0)
    close(found, tg.GEIC()(s.mic, None, s.off, theirs / theirs[..., :1]), 1e-8)


def test_soudens_beamformer_on_our_speech_covariance_is_the_geic(device):
    s = scene(3, 0, batch=(2,), device=device)
    mixture, noise = F.covariance(s.mic, s.on), F.covariance(s.mic, s.off)
    found = SoudenMVDR()(s.mic, F.speech_covariance(mixture, noise, 3), noise, 0, diagonal_loading=False, eps=0)
    close(found, tg.GEICGEVD()(s.mic, None, s.on, s.off, mask=s.off), 1e-8)


def test_the_echo_canceller_in_front_of_it(device):
    s = scene(2, 2, frames=600, noise=0.05, device=device)

    def beamformed(mic):
        output = SoudenMVDR()(mic, psd(mic, s.on), psd(mic, s.off), 0)
        return error_db(output[..., 300:], s.speech[0, :, 300:])

    assert beamformed(tg.EchoCanceller(0)(s.mic, s.loudspeaker)) < beamformed(s.mic) - 10
