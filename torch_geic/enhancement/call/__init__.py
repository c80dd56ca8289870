"""The way in for an application: blocks as a sound card or a voice agent has them."""

from torch_geic.enhancement.call.session import Call, CallStatus

__all__ = ["Call", "CallStatus"]
