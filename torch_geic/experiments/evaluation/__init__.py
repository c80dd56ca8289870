"""Evaluating points on a batch of scenes: from spectra and VAD errors to metrics. It knows no settings and no files.

`route` is the general way. Each mode also has a short cut, which fuses the built-in algorithms and their output powers
into one kernel. Double precision is used only where single is not enough: for the scenes' covariances and their change
of basis, the baselines, the user's algorithms, and the filters of `mode=labels`, whose matrices can be singular.
"""
