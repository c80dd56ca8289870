"""A prior that holds a tracked filter's further taps near 0 until it has seen enough of the feed to estimate them.

A tap is the weight of one frame of one feed. With many taps and few frames, least squares explains the talker and the
noise by the feed. So each tracked matrix R is loaded on the diagonal entries of the further taps:

    R_kk ← R_kk·(1 + ρ_k),   ρ_k = (1 + 30·(1 − W))·max(0, N_k/n − 1)

Here n = (Σ p)²/Σ p² is the effective number of frames, with p the feed's power in each frame times that frame's weight
in R. It counts neither frames in which the feed is silent nor those that are forgotten. N_k is the number of frames
that tap k needs, which grows with its distance from the current frame. W is the weight of `steps.track`, which rises
from 0 to 1. The constants were chosen on conversations in measured rooms; docs/training.md has the results.
"""

from torch_geic.kernels import Matrix, stack
from torch_geic.linalg.guards import safe_reciprocal

_FIRST_STRENGTH = 30
_LEAST_FRAMES_PER_LAG = 7


def frames_needed(feed: Matrix, past: int, future: int) -> Matrix:
    """N_k = lag·max(7, 2K/3) for each feed channel, with K further taps in all. It is 0 for the current frame."""
    loudspeakers = len(feed) // (future + 1 + past)
    per_lag = max(_LEAST_FRAMES_PER_LAG, 2 * (len(feed) - loudspeakers) / 3)
    return stack(*[feed.graph.constant(abs(lag) * per_lag, (loudspeakers, 1)) for lag in range(-future, past + 1)])


def next_concentration(concentration: Matrix, feed: Matrix, rate: Matrix, matrix: Matrix) -> Matrix:
    """1/n after a frame that has entered the matrix at this rate, and so holds a share of its feed power."""
    share = rate * feed.power().sum() * safe_reciprocal(matrix.diagonal()[-len(feed) :].sum())
    return concentration * (1 - share).power() + share.power()


def loaded(matrix: Matrix, weight: Matrix, concentration: Matrix, needed: Matrix) -> Matrix:
    """R with its further taps loaded by ρ."""
    size = len(matrix)
    loading = (1 + _FIRST_STRENGTH * (1 - weight)) * (needed * concentration - 1).at_least(0)
    added = loading.placed((size, 1), size - len(needed)) * matrix.diagonal()
    return (matrix + matrix.graph.eye(size) * added).hermitian()
