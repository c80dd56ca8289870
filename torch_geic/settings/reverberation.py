"""How long a shoebox room rings under the image method."""

import functools
import math

SPEED_OF_SOUND = 343.0


def decay_time(size: tuple[float, float, float]) -> float:
    """The T60 of the image method, times −ln(reflection), from the −5 to −25 dB stretch of its decay curve.

    Sound in the direction u meets a = c·Σ|uᵢ|/sizeᵢ walls a second, so at a reflection of 1/e the energy still to come
    at time t is the mean of exp(−2at)/a over directions. Eyring's formula uses the mean of a, and decays too fast.
    """
    steps = [(i + 0.5) / 12 for i in range(12)]
    rates = [
        SPEED_OF_SOUND * (math.sqrt(1 - z * z) * (math.cos(angle) / size[0] + math.sin(angle) / size[1]) + z / size[2])
        for z in steps
        for angle in (step * math.pi / 2 for step in steps)
    ]

    def time_to(decibels: float) -> float:
        target, time = sum(1 / a for a in rates) * 10 ** (decibels / 10), 0.0
        for _ in range(5):  # Newton's method on the logarithm, which is nearly straight
            energy = sum(math.exp(-2 * a * time) / a for a in rates)
            time += math.log(energy / target) * energy / sum(2 * math.exp(-2 * a * time) for a in rates)
        return time

    return 3 * (time_to(-25) - time_to(-5))


@functools.lru_cache(maxsize=256)
def longest_decay(size: tuple[float, float, float], walls: tuple[tuple[float, ...], ...]) -> float:
    """The T60 of the octave band that rings longest, from each wall's reflection in each band.

    Walls that absorb twice as much act like a room that is half as long between them.
    """
    times = []
    for band in zip(*walls, strict=True):
        x, y, z = [side / (-math.log(band[2 * k] * band[2 * k + 1]) / 2) for k, side in enumerate(size)]
        times.append(decay_time((x, y, z)))
    return max(times)
