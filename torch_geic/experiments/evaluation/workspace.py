"""How much of an evaluation is done at a time."""

from typing import NamedTuple

from torch import Tensor


class Workspace(NamedTuple):
    """Bytes for intermediate results.

    Attributes:
        limit: what must not be exceeded.
        preferred: a smaller amount for work that gains nothing from large pieces, as it stays in a CPU's cache.
    """

    limit: float
    preferred: float

    def fit(self, size: float, large: bool = False) -> int:
        """How many items of `size` bytes to work on at once, at least one. `large` allows up to the `limit`."""
        return max(1, int((self.limit if large else min(self.limit, self.preferred)) // max(size, 1)))

    def matrices(self, cov: Tensor) -> int:
        """How many tensors of matrices like `cov` to give a user's algorithm at once, leaving room for its copies."""
        copies = 16
        return min(self.fit(copies * cov.numel() * 16, large=True), self.fit(cov.numel() * 16))
