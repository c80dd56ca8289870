"""The operations that a graph is made of.

A new one needs a method of `Matrix`, and an entry in the tables of `gradients`, `dense` and `codegen.lowering`.
"""

from enum import StrEnum, auto


class Op(StrEnum):
    """What a node computes from its arguments. A comment names what the node's `detail` holds."""

    # Without arguments
    INPUT = auto()  # its name
    CONSTANT = auto()  # the value of every entry
    EYE = auto()

    # Entry by entry
    ADD = auto()
    MULTIPLY = auto()
    NEGATE = auto()
    RECIPROCAL = auto()
    SQRT = auto()
    LOG = auto()
    CONJ = auto()
    REAL = auto()
    LESS = auto()
    WHERE = auto()
    DETACH = auto()
    GRADIENT_ONLY = auto()
    WITH_GRADIENT_OF = auto()
    HELD = auto()

    # Parts and shapes
    ADJOINT = auto()
    SLICE = auto()  # the block's first row and column
    PLACE = auto()  # the same
    LOWER = auto()
    HERMITIAN = auto()
    DIAGONAL = auto()
    SUM = auto()  # the axis

    # Linear algebra
    MATMUL = auto()
    CHOLESKY = auto()
    SOLVE = auto()  # whether it solves with the factor's adjoint
    EIGH = auto()


FACTORISATIONS = (Op.CHOLESKY, Op.SOLVE, Op.EIGH)
