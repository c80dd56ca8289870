"""Simulated scenes: a talker, noise and loudspeaker echo at a microphone array."""

from torch_geic.simulation.acoustics.responses import room_responses
from torch_geic.simulation.batches import scene_bytes, simulate
from torch_geic.simulation.dataset import SceneDataset
from torch_geic.simulation.provenance import describe_sources, fingerprint_sources
from torch_geic.simulation.scenes import Scenes

__all__ = [
    "SceneDataset",
    "Scenes",
    "describe_sources",
    "fingerprint_sources",
    "room_responses",
    "scene_bytes",
    "simulate",
]
