"""How long a shoebox room rings under the image method."""

import functools
import math

SPEED_OF_SOUND = 343.0
_DECAY_STEPS = 1000
Point = tuple[float, float, float]


def decay_time(size: Point) -> float:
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
def longest_decay(size: Point, walls: tuple[tuple[float, ...], ...]) -> float:
    """The T60 of the octave band that rings longest, from each wall's reflection in each band.

    Walls that absorb twice as much act like a room that is half as long between them.
    """
    times = []
    for band in zip(*walls, strict=True):
        x, y, z = [side / (-math.log(band[2 * k] * band[2 * k + 1]) / 2) for k, side in enumerate(size)]
        times.append(decay_time((x, y, z)))
    return max(times)


@functools.lru_cache(maxsize=256)
def decay_of_images(size: Point, reflection: float, mic: Point, sources: tuple[Point, ...], seconds: float) -> float:
    """The T60 of a response of so many seconds, from the same stretch of the decay, as a mean over the sources.

    It sums the energy of each image, so it also holds where they are too few for `decay_time`.
    """
    import numpy as np  # which most settings can be checked without

    reach, times = seconds * SPEED_OF_SOUND, []
    for source in sources:
        squares, orders = np.zeros(()), np.zeros(())
        for side, at, heard_at in zip(size, source, mic, strict=True):
            n = np.arange(-int(reach // side) - 1, int(reach // side) + 2)
            offsets = np.where(n % 2, (n + 1) * side - at, n * side + at) - heard_at
            squares, orders = np.add.outer(squares, offsets**2), np.add.outer(orders, abs(n))
        energies = reflection ** (2 * orders) / squares
        to_come = np.histogram(np.sqrt(squares), _DECAY_STEPS, (0, reach), weights=energies)[0][::-1].cumsum()[::-1]
        after_5_db = to_come[to_come <= 10**-0.5 * to_come[0]]
        steps = np.count_nonzero(after_5_db > 0.01 * after_5_db.max(initial=0))
        times.append(3 * steps * seconds / _DECAY_STEPS)
    return float(np.mean(times))
