"""Exporting one step of a stream, as a PyTorch program or as an ONNX model."""

from torch_geic.deployment.stream_step import StreamStep

__all__ = ["StreamStep"]
