"""One block from its aligned signals to its output: canceller, detector, array filter and postfilter."""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import pad

from torch_geic import functional as F
from torch_geic.enhancement.array import ahead as array_filter
from torch_geic.enhancement.array.dropouts import intact
from torch_geic.enhancement.array.shares import unfiltered_share
from torch_geic.enhancement.cancellation.ahead import cancel
from torch_geic.enhancement.detection.ahead import detect, listen_again
from torch_geic.enhancement.grids import Grid, framing, ratio
from torch_geic.enhancement.postfilter import postfilter_gain
from torch_geic.settings.enhance import MethodSettings

# From `n_fft`, `hop` and a number of frames to the user's two masks on that grid, (2, freq, frame).
OwnMasks = Callable[[int, int, int], Tensor]
_LEAST_OWN_MASK = 0.01  # a boolean mask would cut holes of digital silence


def _unmuted(mic: Tensor, run: int) -> Tensor:
    """False within each run of at least so many zeros, (channel, sample)."""
    muted_from = pad(mic != 0, (run - 1, run - 1), value=True).unfold(-1, run, 1).any(-1).logical_not()
    return muted_from.unfold(-1, run, 1).any(-1).logical_not()


def _cancelled(mic: Tensor, feed: Tensor, grid: Grid, method: MethodSettings) -> Tensor:
    feeds = grid.stft(F.expand_feed(feed, sorted(method.expansion))).unflatten(0, (-1, len(feed)))
    return grid.istft(cancel(grid.stft(mic), feeds, method.past_frames, method.future_frames), mic.shape[-1])


def _combined(mics: Tensor, talker: Tensor, own: OwnMasks | None, grid: Grid, algorithm: str) -> Tensor:
    """The paper's filter on waveforms, in the canceller's long frames, which hold more of a room's response."""
    spectra = grid.stft(mics)
    if own is None:
        masks = array_filter.covariance_masks(grid.stft(talker), spectra[0])
    else:
        mixture, interference = own(grid.n_fft, grid.hop, spectra.shape[-1])
        masks = mixture, interference
    return grid.istft(array_filter.combine(spectra, *masks, algorithm), len(talker))


def filter_block(mic: Tensor, feed: Tensor, own: OwnMasks | None, grid: Grid, method: MethodSettings) -> Tensor:
    """The output, (sample,).

    Args:
        mic: (M, sample).
        feed: (L, sample), aligned with the echo. L is 0 if no echo was found.
    """
    samples, frames = mic.shape[-1], framing(grid.rate)
    if len(mic) > 1:
        mic = mic[intact(F.stft(mic, *frames), 0)[0].flatten(1).bool().all(1)]
    unmuted = _unmuted(mic, grid.hop // 4)
    mic = (mic - ratio(mic.sum(-1, keepdim=True), unmuted.sum(-1, keepdim=True).float())) * unmuted
    # Echo that is predicted while the microphone is muted would pass for speech.
    cancelled = _cancelled(mic, feed, grid, method) * unmuted if len(feed) else mic
    # The GEIC is for those who want the talker undistorted, so without echo it has no postfilter.
    strength = method.postfilter if len(feed) or method.algorithm == "mwf_ext" else 0
    if len(mic) == 1 and not strength and (own is None or method.algorithm == "geic_gevd"):
        return cancelled[0]
    if own is None:
        spectra, mask = detect(mic, cancelled, feed, grid.rate)
    else:
        spectra = F.stft(cancelled, *frames)
        mask = own(*frames, spectra.shape[-1])[0].clamp_min(_LEAST_OWN_MASK)
    output, second = spectra[0], None
    # With one microphone, MWF_ext is a slow gain in each bin, and the postfilter does that job better.
    if len(mic) > 1 or not strength:
        talker = F.istft(mask * output, samples, *frames)
        output = F.stft(_combined(F.istft(spectra, samples, *frames), talker, own, grid, method.algorithm), *frames)
        if own is None:
            output = output + unfiltered_share(mask, method.algorithm) * (spectra[0] - output)
            second = listen_again(output) if strength else None
    output = output * postfilter_gain(mask, method.algorithm if len(mic) > 1 else None, strength, second)
    return F.istft(output, samples, *frames) * unmuted[0]
