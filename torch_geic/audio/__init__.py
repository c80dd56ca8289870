"""Audio files in and out. Importing this loads neither torch nor libsndfile: each is imported where it is used."""

from torch_geic.audio.finding import find_audio
from torch_geic.audio.reading import read_audio
from torch_geic.audio.resampling import resample
from torch_geic.audio.writing import write_audio

__all__ = ["find_audio", "read_audio", "resample", "write_audio"]
