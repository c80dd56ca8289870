"""The prior on the further taps of a tracked filter."""

import literal
import numpy as np
import pytest
import torch
from models import close, error_db, positive, randn, scene
from speech_scenes import conversations

import torch_geic as tg
import torch_geic.functional as F

TAPS = {"past_frames": 2, "future_frames": 1}


def test_the_prior_equals_its_equation(device):
    s = scene(bins=2, frames=40, device=device)
    on = 0.1 + 0.8 * s.on
    found = tg.MWFExt(forgetting=0.95, **TAPS)(s.mic, s.loudspeaker, on, 1 - on)
    x = torch.cat([s.mic, F.stack_frames(s.loudspeaker, 2, 1)]).cpu().numpy()[:, 1]
    lags, mask = np.repeat([-1, 0, 1, 2], 2), on[0].cpu().numpy()
    beta, gamma = (literal.with_prior(x, m, 0.95, 2, lags) for m in (mask, 1 - mask))
    for t in (8, 15, 39):
        close(found[1, t], np.vdot(literal.mwf_ext(beta[t], gamma[t], 2), x[:, t]), 1e-9)


def test_with_a_start_or_without_the_prior_further_frames_are_plain_channels(device):
    s, start = scene(device=device), [positive(10, (), seed, device) for seed in (1, 2)]
    stacked, plain = F.stack_frames(s.loudspeaker, 2, 1), tg.MWFExt(forgetting=0.95)
    module, masks = tg.MWFExt(forgetting=0.95, **TAPS), (0.1 + 0.8 * s.on, 0.9 - 0.8 * s.on)
    expected = plain(s.mic, stacked, *masks, start=start)
    close(module(s.mic, s.loudspeaker, *masks, start=start), expected)
    first, state = module.stream(*[x[..., :9] for x in (s.mic, s.loudspeaker, *masks)], start=start)
    rest, _ = module.stream(*[x[..., 9:] for x in (s.mic, s.loudspeaker, *masks)], state, final=True)
    close(torch.cat([first, rest], -1), expected)
    without = tg.MWFExt(forgetting=0.95, prior=False, **TAPS)(s.mic, s.loudspeaker, *masks)
    close(without[:, 20:], plain(s.mic, stacked, *masks)[:, 20:])


def test_the_prior_guards_the_talker_from_a_feed_that_begins_late_and_then_fades():
    talker, feed = randn(1, 16, 900), randn(1, 16, 900, seed=1)
    feed[..., :500] *= 1e-4
    inputs = talker, feed, torch.ones(1, 900), torch.ones(16, 1, dtype=torch.cdouble)
    held, free = (tg.GEIC(0.99, past_frames=12, prior=prior)(*inputs) for prior in (True, False))
    damage_held, damage_free = (error_db(y[:, 505:520], talker[0, :, 505:520]) for y in (held, free))
    assert damage_held < damage_free - 3
    close(held[:, 800:], free[:, 800:])


@pytest.mark.slow
@pytest.mark.parametrize(("mics", "loudspeakers"), [(2, 2), (4, 1)])
def test_17_frames_are_not_worse_than_one_in_short_conversations(mics, loudspeakers, data):
    s = conversations(data, 8, f"array.mics={mics}", f"loudspeakers={loudspeakers}")

    def score(**options):
        model = tg.WaveformFilter(tg.MWFExt(forgetting=0.995, **options))
        return tg.metrics.si_sdr(model(s.mic, s.feed, s.on, s.off), s.speech)

    one, free, held = score(), score(past_frames=16, prior=False), score(past_frames=16)
    print(f"SI-SDR: one frame {one.mean():.1f} dB, 17 without the prior {free.mean():.1f}, with it {held.mean():.1f}")
    print(f"with the prior, the worst scene against one frame: {(held - one).min():+.2f} dB")
    assert (held > one - 0.5).all() and free.mean() < one.mean() - 3
