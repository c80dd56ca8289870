"""Algebra on small Hermitian matrices that stays finite for singular ones, in the `Matrix` type. It is not public."""
