"""Algebra on small Hermitian matrices that stays finite for singular ones, in the `Matrix` type. None of it is public."""
