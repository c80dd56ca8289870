import pytest
import torch
from models import close, model, rand, randn

import torch_geic.functional as F
from torch_geic import vad

FRAMES = torch.arange(200_000)
SPEECH, ECHO = (FRAMES // 100 % 2 == 1)[None], (FRAMES // 200 % 2 == 1)[None]


def test_regimes_share_out_every_frame():
    close(sum(vad.regimes(rand(9, seed=1), rand(9, seed=2))), [1] * 9)
    masks = vad.regimes(torch.tensor([False, True, False, True]), torch.tensor([False, False, True, True]))
    assert torch.equal(torch.stack(masks), torch.eye(4, dtype=torch.bool))


@pytest.mark.parametrize(
    ("preset", "echo", "detectors"),
    [("error_free", ECHO, "separate"), ("double_talk", SPEECH, "joint"), ("microphones_only", ECHO, "joint")],
)
def test_each_preset_is_what_its_detectors_realise(preset, echo, detectors):
    found = vad.realised_factors(vad.filter_masks(SPEECH, echo, detectors), SPEECH, echo)
    assert [x.item() for x in found] == pytest.approx(vad.PRESETS[preset])


def test_mixed_covariances_broadcast_over_factors(device):
    m = model(2, 1, device=device)
    factors = vad.Factors(0.1, 0.2, torch.tensor([0.25, 0.5]), 0.4, 0.5, 0.6)
    alpha, beta, gamma = vad.mixed_covariances(m.speech[:, :2, :2], m.noise[:, :2, :2], m.echo, factors)
    close(alpha, m.mix(0.1, 0.2))
    close(beta, torch.stack([m.mix(0.25, 0.4), m.mix(0.5, 0.4)]))
    close(gamma, m.mix(0.5, 0.6))
    with pytest.raises(ValueError, match=r"gamma_e=1\.5: must be from 0 to 1"):
        vad.mixed_covariances(m.speech, m.noise, m.echo, factors._replace(gamma_e=1.5))


def test_a_frame_is_active_exactly_where_the_signal_reaches_it():
    active = (torch.arange(5000) >= 1290) & (torch.arange(5000) < 3000)
    assert torch.equal(vad.frame_activity(active), F.stft(active.float()).abs().sum(0, keepdim=True) > 0)


def test_energy_vad(device):
    truth = SPEECH[:, :400].to(device)
    noise, speech = (randn(257, 400, seed=k, device=device) for k in (1, 2))
    assert torch.equal(vad.energy_vad(1e-5 * (noise + 3 * speech * truth)), truth)
    assert not vad.energy_vad(noise).any()
    assert vad.energy_vad(noise, margin_db=None).all()
    assert not vad.energy_vad(0 * noise, margin_db=None).any()


@pytest.mark.parametrize("burst", [1, 8])
def test_errors_have_their_rates_and_lengths(burst):
    speech, echo = vad.corrupt_labels(SPEECH, ECHO, miss=0.2, false_alarm=0.1, burst=burst, detector="speech")
    assert torch.equal(echo, ECHO)
    assert (~speech[SPEECH]).float().mean() == pytest.approx(0.2, abs=0.015)
    assert speech[~SPEECH].float().mean() == pytest.approx(0.1, abs=0.015)
    on = torch.ones_like(SPEECH)
    missed = ~vad.corrupt_labels(on, on, miss=0.2, burst=burst)[0][0]
    assert missed.sum() / (missed[1:] & ~missed[:-1]).sum() == pytest.approx(burst / 0.8, rel=0.05)


def test_onset_delay_and_confusion():
    late, _ = vad.corrupt_labels(SPEECH, ECHO, onset_delay=7)
    assert torch.equal(late[0], FRAMES % 200 >= 107)
    speech, echo = vad.corrupt_labels(SPEECH, ECHO, confusion=0.3)
    assert torch.equal(speech ^ echo, SPEECH ^ ECHO)
    assert echo[SPEECH & ~ECHO].float().mean() == pytest.approx(0.3, abs=0.01)
