"""A replayed step equals the step itself, and what cannot be replayed is refused."""

import pytest
import torch

import torch_geic as tg
from torch_geic.kernels.runtime.replay import Replay


def test_a_replay_equals_the_step_with_views_constants_and_changes_in_place():
    weight = torch.tensor([[0.5, -0.2], [0.1, 0.3]])

    def step(x, state):
        total = torch.ones(2).add_(x)  # it begins as a constant, and must do so again
        peak, place = torch.stack([x, state]).max(0)
        after = (weight.T @ state).sub(total, alpha=0.5).tanh_().unsqueeze_(0).squeeze(0)
        return torch.cat([2 * peak + place, (after * torch.arange(2)).relu() / 3]), after

    replay = Replay(step, [torch.zeros(2)], torch.zeros(2))
    for _ in range(2):
        state = torch.zeros(2)
        for x in torch.randn(5, 2, generator=torch.Generator().manual_seed(0)):
            replay.inputs[0].copy_(x)
            replay()
            expected, state = step(x, state)
            torch.testing.assert_close(replay.output, expected)
        replay.restart()
        weight *= 2


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x, state: (x * x.sum().item(), state + 1), "reads a value"),
        (lambda x, state: (state, x + 1), "returns a part of its old state"),
    ],
)
def test_what_would_go_wrong_silently_is_refused(step, message):
    with pytest.raises(RuntimeError, match=message):
        Replay(step, [torch.zeros(2)], torch.zeros(2))


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_mode_changes_nothing(mode):
    block = torch.randn(2000, generator=torch.Generator().manual_seed(0))
    with mode():
        found = tg.Call().hear(block)
    assert torch.equal(found, tg.Call().hear(block))
