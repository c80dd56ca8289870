"""The randomised image method (De Sena et al., 2015) for many shoebox rooms at once.

The image with the integer index n along an axis of length D lies at n·D + x for even n and (n + 1)·D − x for odd n,
and has met |n| walls. Each image adds a windowed sinc at its delay. The sinc is a polynomial in the delay's fraction
(a Farrow structure), so an image only adds that fraction's powers to a grid, which is filtered once at the end.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.devices import upload
from torch_geic.settings.feasibility import PULSE_REACH
from torch_geic.settings.materials import OCTAVES
from torch_geic.settings.reverberation import SPEED_OF_SOUND
from torch_geic.simulation.filtering import fft_size

HALF_WIDTH = PULSE_REACH  # of the Hann-windowed sinc, in samples
TERMS = 6  # of the polynomial
BAND_TERMS = (2, 2, 2, 2, 3, 4, 4)  # the same for each octave band, since a low one changes little within a sample
FAINTEST = 1e-10  # images that the walls weaken more than this are left out
CHUNK = 1 << 19  # elements per working tensor


@dataclass(frozen=True)
class Shoeboxes:
    """Checked rooms, on the host."""

    size: np.ndarray  # (room, 3)
    sources: np.ndarray  # (room, source, 3)
    mics: np.ndarray  # (room, mic, 3)
    reflection: np.ndarray  # (room,)
    seeds: np.ndarray  # (room,)
    randomisation: float
    taps: int
    sample_rate: int
    walls: np.ndarray | None = None  # in place of `reflection`, for each octave band and wall, (room, band, 6)
    source_patterns: np.ndarray | None = None  # as in `directivity`, (room, source, 4); None is omnidirectional
    mic_patterns: np.ndarray | None = None  # (room, mic, 4)
    has_direct_path: bool = True
    is_one_source: bool = False  # the sources are places of the first one, whose images are all displaced alike

    def __getitem__(self, rooms: slice | np.ndarray) -> "Shoeboxes":
        arrays: dict[str, Any] = {name: x[rooms] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays)

    @property
    def reach(self) -> float:
        """The distance beyond which no image touches a response, wherever it is displaced to."""
        return (self.taps + HALF_WIDTH) / self.sample_rate * SPEED_OF_SOUND + math.sqrt(3) * self.randomisation

    @property
    def grid_size(self) -> int:
        ringing = 0 if self.walls is None else 4 * self.sample_rate // OCTAVES[0]  # of the bands' filters
        return fft_size(self.taps + 3 * HALF_WIDTH + ringing)

    @property
    def terms(self) -> tuple[int, ...]:
        """Of each band, of which there may be just one."""
        return (TERMS,) if self.walls is None else BAND_TERMS

    @property
    def audible_order(self) -> int:
        """The most walls that an image can meet and stay above `FAINTEST`."""
        strongest = (self.reflection if self.walls is None else self.walls).max()
        return math.floor(math.log(FAINTEST) / math.log(strongest)) if strongest else 0


def image_responses(rooms: Shoeboxes, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The responses `(room, source, mic, tap)`, a few rooms at a time, so that the memory is bounded."""
    paths = rooms.sources.shape[1] * rooms.mics.shape[1]
    step = max(1, 2 * CHUNK // (paths * sum(rooms.terms) * rooms.grid_size))
    chunks = [rooms[start : start + step] for start in range(0, max(len(rooms.size), 1), step)]
    return torch.cat([responses_at_once(x, CHUNK // max(len(x.size), 1), device, dtype) for x in chunks])


def responses_at_once(rooms: Shoeboxes, elements: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The responses `(room, source, mic, tap)`, with so many `elements` for each room in a working tensor."""
    shape = len(rooms.size), rooms.sources.shape[1], rooms.mics.shape[1]
    if not shape[0]:
        return torch.empty(*shape, rooms.taps, device=device, dtype=dtype)
    cells, size = rooms.taps + HALF_WIDTH, rooms.grid_size  # one more cell collects the images that come too late
    arrays = {name: x for name, x in vars(rooms).items() if isinstance(x, np.ndarray)}
    filters = _grid_filters(rooms.terms, size, rooms.sample_rate)
    filters_real, filters_imag, *uploaded = upload(device, filters.real, filters.imag, *arrays.values(), real=dtype)
    geometry = dict(zip(arrays, uploaded, strict=True))
    grid = filters_real.new_zeros(len(filters), *shape, size)
    for lattice in _lattice(rooms, max(1, elements // (shape[1] * shape[2]))):
        (index,) = upload(device, lattice)
        delay, spreading = _arrivals(rooms, geometry, index)
        cell = delay.floor()
        fraction = (delay - cell).sub_(0.5)
        cell = cell.clamp_(max=cells).long()
        for planes, reflected in zip(grid.split(rooms.terms), _reflected(geometry, index), strict=True):
            weight = spreading * reflected[:, None, None]
            for term, plane in enumerate(planes.unbind()):
                plane.scatter_add_(-1, cell, weight.mul_(fraction) if term else weight)
    grid.select(-1, cells).zero_()
    spectrum = torch.fft.rfft(grid).mul_(torch.complex(filters_real, filters_imag)[:, None, None, None]).sum(0)
    return torch.fft.irfft(spectrum, size)[..., HALF_WIDTH:cells]


def _farrow_kernels(terms: int) -> np.ndarray:
    """c `(term, tap)` such that Σ_p c[p, k]·fᵖ is the windowed sinc at k − HALF_WIDTH − (f + ½), for |f| ≤ ½."""
    fractions = np.polynomial.chebyshev.chebpts1(4 * TERMS) / 2
    time = np.arange(-HALF_WIDTH, HALF_WIDTH + 1) - (fractions[:, None] + 0.5)
    window = np.cos(np.pi / 2 * np.clip(time / HALF_WIDTH, -1, 1)) ** 2
    return np.polynomial.polynomial.polyfit(fractions, window * np.sinc(time), terms - 1)


@lru_cache(maxsize=16)
def _grid_filters(terms: tuple[int, ...], size: int, rate: int) -> np.ndarray:
    """The frequency response for each band's terms, `(plane, freq)`.

    The bands have no phase and sum to 1, with a raised cosine from each centre to the next.
    """
    octave = np.log2(np.fft.rfftfreq(size, 1 / rate).clip(OCTAVES[0], OCTAVES[len(terms) - 1]) / OCTAVES[0])
    bands = np.cos(np.pi / 2 * (octave - np.arange(len(terms))[:, None]).clip(-1, 1)) ** 2
    return np.concatenate([band * np.fft.rfft(_farrow_kernels(n), size) for n, band in zip(terms, bands, strict=True)])


def _reflected(geometry: dict[str, Tensor], index: Tensor) -> Sequence[Tensor]:
    """What the walls leave of each image's amplitude, `(room, image)`, in each band."""
    if (walls := geometry.get("walls")) is None:
        return [geometry["reflection"][:, None] ** index.abs().sum(0)]
    # An image beyond the far end has met that wall first.
    met = torch.stack([index.abs() + (index < 0), index.abs() + (index > 0)], 1) // 2
    return (walls.log() @ met.flatten(0, 1).to(walls.dtype)).exp().unbind(1)


def _lattice(rooms: Shoeboxes, limit: int) -> Iterator[np.ndarray]:
    """The indices `(3, image)` of all images that can be heard in any of the rooms, at most `limit` at a time."""
    size, order = rooms.size.min(0), rooms.audible_order
    x, y, z = (np.arange(-n, n + 1) for n in np.minimum(rooms.reach // size + 1, order).astype(int))
    gap_x, gap_y, gap_z = (((abs(n) - 1).clip(0) * side) ** 2 for n, side in zip((x, y, z), size, strict=True))
    gap, walls = gap_y[:, None] + gap_z, abs(y)[:, None] + abs(z)
    step = max(1, CHUNK // gap.size)
    for start in range(0, len(x), step):
        slab = np.s_[start : start + step, None, None]
        met = abs(x[slab]) + walls
        i, j, k = np.nonzero(
            (gap_x[slab] + gap <= rooms.reach**2) & (met <= order) & ((met > 0) | rooms.has_direct_path)
        )
        indices = np.stack([x[start + i], y[j], z[k]])
        for first in range(0, len(i), limit):
            yield indices[:, first : first + limit]


def _arrivals(rooms: Shoeboxes, geometry: dict[str, Tensor], index: Tensor) -> tuple[Tensor, Tensor]:
    """Each image's delay in samples and its amplitude before the walls, `(room, source, mic, image)`.

    Args:
        geometry: the rooms' arrays, on the device.
        index: the images' indices, `(3, image)`.
    """
    size, sources, mics = geometry["size"], geometry["sources"], geometry["mics"]
    dtype = size.dtype
    odd, order = (index & 1).to(dtype), index.abs().sum(0)
    images = (index + odd) * size[:, None, :, None] + (1 - 2 * odd) * sources[..., None]  # (room, source, 3, image)
    if rooms.randomisation:
        shifts = _displacements(geometry["seeds"], 1 if rooms.is_one_source else sources.shape[1], index, dtype)
        images.addcmul_(shifts, (order > 0).to(dtype), value=rooms.randomisation)
    x, y, z = (images[:, :, None, axis] - mics[:, None, :, axis, None] for axis in range(3))
    distance = (x * x).addcmul_(y, y).addcmul_(z, z).sqrt_()
    directivity = _directivity(geometry, (x, y, z), distance, 1 - 2 * odd)
    # Near a wall, a displaced image could overtake the direct sound, or land on the microphone.
    direct = torch.linalg.vector_norm(sources[:, :, None] - mics[:, None], dim=-1, keepdim=True)
    distance = torch.maximum(distance, direct)
    weight = distance.reciprocal()
    for factor in directivity:
        weight.mul_(factor)
    return distance * (rooms.sample_rate / SPEED_OF_SOUND), weight


def _directivity(
    geometry: dict[str, Tensor], offsets: tuple[Tensor, ...], distance: Tensor, mirror: Tensor
) -> list[Tensor]:
    """The gains of the sources' and of the microphones' patterns, for images at these offsets from the microphones.

    Args:
        mirror: −1 along each axis in which an image is the source's mirror image, else 1, `(3, image)`.
    """
    axes = []
    if (patterns := geometry.get("source_patterns")) is not None:
        even, *axis = patterns[:, :, None, :, None].unbind(-2)
        axes.append((even, [-part * sign for part, sign in zip(axis, mirror, strict=True)]))
    if (patterns := geometry.get("mic_patterns")) is not None:
        even, *axis = patterns[:, None, :, :, None].unbind(-2)
        axes.append((even, axis))
    x, y, z = offsets
    along = [(even, (x * u).addcmul_(y, v).addcmul_(z, w)) for even, (u, v, w) in axes]
    return [part.div_(distance.clamp_min(1e-9)).add_(even) for even, part in along]


def _displacements(seeds: Tensor, sources: int, index: Tensor, dtype: torch.dtype) -> Tensor:
    """Uniform numbers in (−1, 1), `(room, source, 3, image)`.

    They are a hash of the seed, the source's number and the image's index, so an image keeps its displacement
    whatever the response's length, the chunks and the device.
    """
    source = _scramble(_scramble(seeds)[:, None] + torch.arange(sources, device=seeds.device))
    bits = _scramble(source[..., None] + (index[0] * (1 << 42) + index[1] * (1 << 21) + index[2]))
    fields = torch.stack([(bits >> shift) & ((1 << 21) - 1) for shift in (0, 21, 42)], dim=2)
    return fields.to(dtype).add_(0.5).div_(1 << 20).sub_(1)


def _scramble(x: Tensor) -> Tensor:
    """SplitMix64's output function, on signed integers that wrap around."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9 - (1 << 64)), (27, 0x94D049BB133111EB - (1 << 64)), (31, 1)):
        x = (x ^ ((x >> shift) & ((1 << (64 - shift)) - 1))) * factor
    return x
