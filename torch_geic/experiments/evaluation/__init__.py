"""Evaluating points on a batch of scenes: from spectra and VAD errors to metrics. It knows no settings and no files."""
