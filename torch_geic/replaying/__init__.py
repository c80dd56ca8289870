"""One stored row computed again, with everything kept."""

from torch_geic.replaying.recording import Replay
from torch_geic.replaying.running import replay

__all__ = ["Replay", "replay"]
