import pytest

import torch_geic as tg


@pytest.fixture(scope="module")
def measured_conversation(data):
    """A function from a duration to the settings of real speech at four microphones in measured rooms."""
    sources = {"speech": data / "speech", "noise": data / "noise" / "restaurant_babble_16k.wav"}
    room = "room=measured", f"room.responses={data / 'rirs'}", "array.layout=circular", "array.mics=4"
    device = "loudspeakers=1", "feed_noise_db=null", "nonlinearity=sigmoid", "nonlinearity.strength=0.3"
    talk = "activity=conversation", "activity.turn=2"
    return lambda seconds: tg.configure("scene", *room, *device, *talk, f"activity.duration={seconds}", **sources)
