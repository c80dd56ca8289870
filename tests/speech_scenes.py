"""Conversations of real talkers in measured rooms, with the masks that an ideal estimator would give."""

from types import SimpleNamespace

import torch_geic as tg
import torch_geic.functional as F


def conversations(data, count, *overrides, seconds=4):
    paths = f"speech={data / 'speech'}", f"noise={data / 'noise' / 'restaurant_babble_16k.wav'}"
    room = "room=measured", f"room.responses={data / 'rirs'}", "array.layout=circular"
    talk = "activity=conversation", f"activity.duration={seconds}"
    scenes = tg.simulation.simulate(tg.configure("scene", *paths, *room, *talk, *overrides), range(count))
    mic, speech = scenes.mic("linear"), scenes.speech[:, 0]
    wanted, rest = (F.stft(x).abs().square() for x in (speech, mic[:, 0] - speech))
    on = wanted / (wanted + rest + 1e-20)
    return SimpleNamespace(mic=mic, feed=scenes.loudspeaker, speech=speech, on=on, off=1 - on)
