"""Two classical echo cancellers, on one microphone and one feed at 16 kHz.

They need `pip install livekit`, and the system's libspeexdsp (Debian: libspeexdsp1).
"""

import ctypes
import ctypes.util

import numpy as np

RATE = 16000


def pcm_frames(signal: np.ndarray, size: int) -> np.ndarray:
    samples = (signal * 32768).round().clip(-32768, 32767).astype(np.int16)
    return np.pad(samples, (0, -len(samples) % size)).reshape(-1, size)


def speexdsp(mic: np.ndarray, feed: np.ndarray, frame: int = 256, tail: int = 4096) -> np.ndarray:
    """The echo canceller alone, without the preprocessor."""
    library, set_sampling_rate = ctypes.CDLL(ctypes.util.find_library("speexdsp")), 24
    library.speex_echo_state_init.restype = ctypes.c_void_p
    state = ctypes.c_void_p(library.speex_echo_state_init(frame, tail))
    library.speex_echo_ctl(state, set_sampling_rate, ctypes.byref(ctypes.c_int(RATE)))
    heard, played = pcm_frames(mic, frame), pcm_frames(feed, frame)
    output = np.zeros_like(heard)
    for frames in zip(heard, played, output, strict=True):
        library.speex_echo_cancellation(state, *(x.ctypes for x in frames))
    library.speex_echo_state_destroy(state)
    return output.ravel()[: len(mic)] / 32768


def aec3(mic: np.ndarray, feed: np.ndarray, frame: int = RATE // 100) -> np.ndarray:
    """WebRTC's canceller with its suppressor."""
    from livekit import rtc

    module, output = rtc.AudioProcessingModule(echo_cancellation=True), []
    for pair in zip(pcm_frames(mic, frame), pcm_frames(feed, frame), strict=True):
        heard, played = (rtc.AudioFrame(bytearray(x.tobytes()), RATE, 1, frame) for x in pair)
        module.process_reverse_stream(played)
        module.process_stream(heard)
        output.append(np.array(heard.data))
    return np.concatenate(output)[: len(mic)] / 32768
