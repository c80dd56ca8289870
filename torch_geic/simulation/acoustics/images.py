"""The randomised image method (De Sena et al., 2015) for many shoebox rooms at once.

The image with the integer index n along an axis of length D lies at n·D + x for even n and (n + 1)·D − x for odd n,
and has met |n| walls. Each image adds a windowed sinc at its delay. The sinc is a polynomial in the delay's fraction
(a Farrow structure), so an image only adds that fraction's powers to a grid, which is filtered once at the end.
Gradients pass through that polynomial, and through the image's amplitude.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from torch_geic.common.devices import upload
from torch_geic.kernels import COMPLEX_SCALAR, Matrix, Slot, formula
from torch_geic.kernels.runtime.moments import add_moments, weighted_moments
from torch_geic.settings.feasibility import PULSE_REACH
from torch_geic.settings.materials import OCTAVES
from torch_geic.settings.reverberation import SPEED_OF_SOUND
from torch_geic.simulation.filtering import fft_size

HALF_WIDTH = PULSE_REACH  # of the Hann-windowed sinc, in samples
TERMS = 6  # of the polynomial
BAND_TERMS = (2, 2, 2, 2, 3, 4, 4)  # the same for each octave band, since a low one changes little within a sample
FAINTEST = 1e-10  # images that the walls weaken more than this are left out
CHUNK = 1 << 19  # elements per working tensor
_ROW = 8  # images that are the lanes of `_arrival`; further ones are its steps, which cost less to start
_BITS = 21  # of a displacement along one axis
_OMNIDIRECTIONAL = dict.fromkeys(["source_patterns", "mic_patterns"], np.array([[[1.0, 0, 0, 0]]]))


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
    tensors: dict[str, Tensor] = field(default_factory=dict)  # any of the first four again, where gradients reach them

    def __getitem__(self, rooms: slice | np.ndarray) -> "Shoeboxes":
        arrays: dict[str, Any] = {name: x[rooms] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays, tensors={name: x[rooms] for name, x in self.tensors.items()})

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
        """The most walls that an image can meet and stay above `FAINTEST`.

        Images that have met one wall always count, since they have a gradient even at a reflection of 0.
        """
        strongest = (self.reflection if self.walls is None else self.walls).max()
        return math.floor(math.log(FAINTEST) / math.log(max(strongest, FAINTEST)))


def image_responses(rooms: Shoeboxes, device: torch.device, dtype: torch.dtype, in_double: bool = False) -> Tensor:
    """The responses `(room, source, mic, tap)`, a few rooms at a time, so that the memory is bounded.

    Args:
        in_double: find the images' delays in double precision, whatever the responses have.
    """
    paths = rooms.sources.shape[1] * rooms.mics.shape[1]
    step = max(1, CHUNK // (paths * sum(rooms.terms) * rooms.grid_size))
    chunks = [rooms[start : start + step] for start in range(0, max(len(rooms.size), 1), step)]
    return torch.cat([responses_at_once(x, 2 * CHUNK // step, device, dtype, in_double) for x in chunks])


def responses_at_once(
    rooms: Shoeboxes, elements: int, device: torch.device, dtype: torch.dtype, in_double: bool = False
) -> Tensor:
    """`image_responses`, with so many `elements` for each room in a working tensor."""
    shape = len(rooms.size), rooms.sources.shape[1], rooms.mics.shape[1]
    if not shape[0]:
        return torch.empty(*shape, rooms.taps, device=device, dtype=dtype)
    limit, size = max(1, elements // (shape[1] * shape[2])), rooms.grid_size
    arrays = _OMNIDIRECTIONAL | {name: x for name, x in vars(rooms).items() if isinstance(x, np.ndarray)}
    arrays["scales"] = np.array([[rooms.randomisation], [rooms.sample_rate / SPEED_OF_SOUND]])
    arrays["filters"] = _grid_filters(rooms.terms, size, rooms.sample_rate)
    uploaded = upload(device, *arrays.values(), real=torch.float64 if in_double else dtype)
    geometry = dict(zip(arrays, uploaded, strict=True))
    inputs = [x.to(geometry[name]) for name, x in rooms.tensors.items()]
    grid = _Grid.apply(rooms, geometry, limit, dtype, *inputs)
    (spectrum,) = _filtered_sum(torch.fft.rfft(grid), torch.view_as_complex(geometry["filters"].to(dtype)))
    return torch.fft.irfft(spectrum, size)[..., HALF_WIDTH : HALF_WIDTH + rooms.taps].unflatten(1, shape[1:])


class _Grid(torch.autograd.Function):
    """The powers of all images' fractions, each added at its whole delay, `(room, path, plane, sample)`.

    Both passes go through the images, `limit` at a time, and keep nothing of them. So the memory stays bounded.
    """

    @staticmethod
    def forward(
        ctx: Any, rooms: Shoeboxes, geometry: dict[str, Tensor], limit: int, dtype: torch.dtype, *inputs: Tensor
    ) -> Tensor:
        """The `inputs` are `rooms.tensors`, whose values `geometry` has too."""
        ctx.plan, device = (rooms, geometry, limit), geometry["size"].device
        paths = rooms.sources.shape[1] * rooms.mics.shape[1]
        grid = torch.zeros(len(rooms.size), paths, sum(rooms.terms), rooms.grid_size, device=device, dtype=dtype)
        bands = _bands(rooms, grid)
        for lattice in _lattice(rooms, limit):
            add_moments(bands, *_images(rooms, geometry, lattice, dtype))
        return grid

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        rooms, geometry, limit = ctx.plan
        inputs = {name: geometry[name].detach().requires_grad_() for name in rooms.tensors}
        bands = _bands(rooms, grad)
        with torch.enable_grad():
            for lattice in _lattice(rooms, limit):
                weighted_moments(bands, *_images(rooms, geometry | inputs, lattice, grad.dtype)).backward()
        return None, None, None, None, *[x.grad for x in inputs.values()]


def _bands(rooms: Shoeboxes, grid: Tensor) -> list[Tensor]:
    """Each band's planes, as far as an image there still touches the response."""
    return grid[..., : rooms.taps + HALF_WIDTH].split(rooms.terms, 2)


def _images(rooms: Shoeboxes, geometry: dict[str, Tensor], lattice: np.ndarray, dtype: torch.dtype) -> list[Tensor]:
    """The whole delay, the fraction, the amplitude and the walls' gains of some images, as `add_moments` takes them."""
    (index,) = upload(geometry["size"].device, lattice)
    whole, fraction, amplitude = _arrivals(rooms, geometry, index, dtype)
    return [whole.long(), fraction, amplitude, _reflected(geometry, index, dtype)]


@formula(Slot("r."), Slot("r."), returns=COMPLEX_SCALAR)
def _filtered_sum(planes: Matrix, filters: Matrix) -> Matrix:
    return (planes * filters).sum()


def _farrow_kernels(terms: int) -> np.ndarray:
    """c `(term, tap)` such that Σ_p c[p, k]·fᵖ is the windowed sinc at k − HALF_WIDTH − (f + ½), for |f| ≤ ½."""
    fractions = np.polynomial.chebyshev.chebpts1(4 * TERMS) / 2
    time = np.arange(-HALF_WIDTH, HALF_WIDTH + 1) - (fractions[:, None] + 0.5)
    window = np.cos(np.pi / 2 * np.clip(time / HALF_WIDTH, -1, 1)) ** 2
    return np.polynomial.polynomial.polyfit(fractions, window * np.sinc(time), terms - 1)


@lru_cache(maxsize=16)
def _grid_filters(terms: tuple[int, ...], size: int, rate: int) -> np.ndarray:
    """The frequency response for each band's terms, `(plane, freq, 2)` with its two parts.

    The bands have no phase and sum to 1, with a raised cosine from each centre to the next.
    """
    octave = np.log2(np.fft.rfftfreq(size, 1 / rate).clip(OCTAVES[0], OCTAVES[len(terms) - 1]) / OCTAVES[0])
    bands = np.cos(np.pi / 2 * (octave - np.arange(len(terms))[:, None]).clip(-1, 1)) ** 2
    each = np.concatenate([band * np.fft.rfft(_farrow_kernels(n), size) for n, band in zip(terms, bands, strict=True)])
    return np.stack([each.real, each.imag], -1)


def _reflected(geometry: dict[str, Tensor], index: Tensor, dtype: torch.dtype) -> Tensor:
    """What the walls leave of each image's amplitude, `(room, band, image)`."""
    if (walls := geometry.get("walls")) is None:
        return geometry["reflection"][:, None, None].to(dtype) ** index.abs().sum(0)
    # An image beyond the far end has met that wall first.
    half = index.to(dtype) / 2
    met = torch.stack([half.floor(), half.ceil()], 1).flatten(0, 1).abs_()
    logarithms = pad(walls.log().to(dtype).mT, (0, 1))  # with a spare band, they fill a processor's vector
    return (met.T @ logarithms).exp_().mT


def _lattice(rooms: Shoeboxes, limit: int) -> Iterator[np.ndarray]:
    """The indices `(3, image)` of all images that can be heard in any of the rooms, about `limit` at a time.

    Each time they fill whole rows of `_ROW`, if need be with images that are too far away to be heard.
    """
    size, order = tuple(rooms.size.min(0)), rooms.audible_order
    farthest = np.minimum(rooms.reach // np.array(size) + 1, order).astype(int)
    step, limit = max(1, CHUNK // math.prod(2 * farthest[1:] + 1)), -(-limit // _ROW) * _ROW
    for first in range(-farthest[0], farthest[0] + 1, step):
        spans = range(first, min(first + step, farthest[0] + 1)), *[range(-n, n + 1) for n in farthest[1:]]
        indices = _slab(spans, size, rooms.reach, order, rooms.has_direct_path)
        for start in range(0, indices.shape[1], limit):
            yield indices[:, start : start + limit]


@lru_cache(maxsize=2)  # for a scene's fixed sources and for its walk, and the next scene's are mostly the same
def _slab(spans: tuple[range, ...], size: tuple[float, ...], reach: float, order: int, direct: bool) -> np.ndarray:
    """Those of `_lattice` that lie in a span of indices along each axis."""
    axes = np.ix_(*spans)
    gap = sum(((abs(n) - 1).clip(0) * side) ** 2 for n, side in zip(axes, size, strict=True))
    met = sum(map(abs, axes))
    is_heard = np.less_equal(gap, reach**2) & (met <= order) & ((met > 0) | direct)
    indices = np.stack(is_heard.nonzero())
    indices += [[span.start] for span in spans]
    return np.pad(indices, [(0, 0), (0, -indices.shape[1] % _ROW)], constant_values=int(reach // min(size)) + 2)


@formula(*[Slot("rt.")] * 3, *[Slot("r.")] * 6, returns=[Slot("t.", real=True)] * 3)
def _arrival(
    index: Matrix,
    odd: Matrix,
    drawn: Matrix,
    size: Matrix,
    source: Matrix,
    source_pattern: Matrix,
    mic: Matrix,
    mic_pattern: Matrix,
    scales: Matrix,
) -> list[Matrix]:
    """An image's delay as whole samples and their fraction less ½, and its amplitude before the walls.

    Args:
        odd: 1 along each axis in which it is the source's mirror image, else 0.
        drawn: its `_random_integers`.
        scales: the largest displacement, and the samples in a metre.
    """
    mirror, uniform = 1 - 2 * odd, (drawn + 0.5) / 2 ** (_BITS - 1) - 1
    displacement = (index.power().sum() > 0) * scales[0] * uniform
    offset = (index + odd) * size + mirror * source + displacement - mic
    distance = offset.power().sum().sqrt()
    direction = offset / distance.at_least(1e-9)
    of_source = source_pattern[0] - (source_pattern[1:] * mirror * direction).sum()
    of_mic = mic_pattern[0] + (mic_pattern[1:] * direction).sum()
    # Near a wall, a displaced image could overtake the direct sound, or land on the microphone.
    distance = distance.at_least((source - mic).power().sum().sqrt())
    delay = distance * scales[1]
    whole = _floor(delay)
    return [whole, delay - whole - 0.5, of_source * of_mic / distance]


def _floor(x: Matrix) -> Matrix:
    """Of numbers from 0 to 1/ε. Adding 1/ε rounds them to whole ones."""
    large = 1 / x.graph.arithmetic.eps
    nearest = (x.detach() + large) - large
    return nearest - (x < nearest)


def _arrivals(rooms: Shoeboxes, geometry: dict[str, Tensor], index: Tensor, dtype: torch.dtype) -> list[Tensor]:
    """`_arrival` for each path from a source to a microphone, `(room, path, image)`.

    Args:
        geometry: the rooms' arrays, on the device.
        index: the images' indices, `(3, image)`.
    """
    size, sources = geometry["size"], 1 if rooms.is_one_source else rooms.sources.shape[1]
    drawn = _random_integers(geometry["seeds"], sources, index)[:, :, None] if rooms.randomisation else index
    in_rows = [x.to(dtype).unflatten(-1, (-1, _ROW)) for x in (index, index & 1, drawn)]
    of_sources = [geometry[name][:, :, None, :, None] for name in ("sources", "source_patterns")]
    of_mics = [geometry[name][:, None, :, :, None] for name in ("mics", "mic_patterns")]
    inputs = *in_rows, size[:, None, None, :, None], *of_sources, *of_mics, geometry["scales"]
    results = _arrival(*inputs, to_single=dtype == torch.float32)
    return [x.flatten(-2).flatten(1, 2) for x in results]


def _random_integers(seeds: Tensor, sources: int, index: Tensor) -> Tensor:
    """Of `_BITS` bits, `(room, source, 3, image)`.

    They are a hash of the seed, the source's number and the image's index, so an image keeps its displacement
    whatever the response's length, the chunks and the device.
    """
    source = _scramble(_scramble(seeds.clone())[:, None] + torch.arange(sources, device=seeds.device))
    bits = _scramble(source[..., None] + index[2].add(index[1], alpha=1 << _BITS).add_(index[0], alpha=1 << 2 * _BITS))
    shifts = torch.arange(0, 3 * _BITS, _BITS, device=seeds.device)
    return (bits[:, :, None] >> shifts[:, None]).bitwise_and_((1 << _BITS) - 1)


def _scramble(x: Tensor) -> Tensor:
    """SplitMix64's output function, in place, on signed integers that wrap around."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9 - (1 << 64)), (27, 0x94D049BB133111EB - (1 << 64)), (31, 1)):
        x.bitwise_xor_((x >> shift).bitwise_and_((1 << (64 - shift)) - 1)).mul_(factor)
    return x
