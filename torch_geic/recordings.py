"""Removing echo and noise from real recordings, with no oracle and no geometry."""

from torch_geic.enhancement.files.report import Report
from torch_geic.enhancement.files.running import enhance, enhance_signals, run_enhance

__all__ = ["Report", "enhance", "enhance_signals", "run_enhance"]
