"""Differentiable, batched removal of acoustic echo and noise with a microphone array."""
