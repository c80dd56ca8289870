"""The image method of pyroomacoustics, brought to this package's conventions."""

import math

import numpy as np

from torch_geic.settings.reverberation import SPEED_OF_SOUND
from torch_geic.simulation.acoustics.images import Shoeboxes


def pyroom_responses(rooms: Shoeboxes) -> np.ndarray:
    """The responses `(room, source, mic, tap)`, without pyroomacoustics' delay and high-pass."""
    import pyroomacoustics as pra

    responses = np.zeros((*rooms.sources.shape[:2], rooms.mics.shape[1], rooms.taps))
    delay = pra.constants.get("frac_delay_length") // 2
    highpass = pra.constants.get("rir_hpf_enable")
    pra.constants.set("rir_hpf_enable", False)
    try:
        for i, (size, reflection) in enumerate(zip(rooms.size, rooms.reflection, strict=True)):
            # An image of order n is at least (n − 3)/‖1/size‖ away.
            order = min(math.floor(rooms.reach * np.linalg.norm(1 / size)) + 3, rooms[i : i + 1].audible_order)
            room = pra.ShoeBox(size, rooms.sample_rate, max_order=order, materials=pra.Material(1 - reflection**2))
            room.set_sound_speed(SPEED_OF_SOUND)
            for position in rooms.sources[i]:
                room.add_source(position)
            room.add_microphone_array(rooms.mics[i].T)
            room.image_source_model()
            if rooms.randomisation:
                # pyroomacoustics' own option would displace the direct path too, and draw from a global generator.
                rng = np.random.default_rng(rooms.seeds[i])
                for source in room.sources:
                    moved = source.images + rooms.randomisation * rng.uniform(-1, 1, source.images.shape)
                    distance = np.linalg.norm(moved - rooms.mics[i, :, :, None], axis=1)
                    direct = np.linalg.norm(source.position - rooms.mics[i], axis=1, keepdims=True)
                    allowed = (source.orders > 0) & (distance >= direct).all(0)
                    source.images[:, allowed] = moved[:, allowed]
            room.compute_rir()
            for source, mic in np.ndindex(responses.shape[1:3]):
                response = room.rir[mic][source][delay : delay + rooms.taps]
                responses[i, source, mic, : len(response)] = response
    finally:
        pra.constants.set("rir_hpf_enable", highpass)
    return responses
