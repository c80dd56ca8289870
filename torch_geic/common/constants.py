"""Limits that both the settings and the torch code use, since neither may load the other."""

MOST_MICS = 8  # of `Enhancer` and `enhance`
