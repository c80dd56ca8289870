"""Small folders with the names and the formats of public sets of responses and noise."""

import h5py
import numpy as np
import scipy.io
import soundfile


def response(t60, channels, rate=16000, seed=0):
    """(sample, channel). Channel c has its direct sound c/4 ms after the first, and then a tail over a noise floor."""
    rng, time = np.random.default_rng(seed), np.arange(int(0.5 * rate))[:, None] / rate
    arrival = 0.01 + np.arange(channels) / 4000
    tail = 0.03 * 10 ** (-3 * (time - arrival) / t60) * (time > arrival + 0.002) + 1e-6
    return 0.9 * np.sinc(16000 * (time - arrival)) + tail * rng.normal(size=tail.shape)


def write(file, samples, rate=16000):
    file.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(file, samples, rate, "FLOAT")


def noise(seconds, channels, rate=16000, seed=0):
    return 0.1 * np.random.default_rng(seed).normal(size=(int(seconds * rate), channels))


def save_matlab_73(file, variables):
    """HDF5 after a header of 512 bytes, with each array's axes reversed."""
    with h5py.File(file, "w", userblock_size=512) as stored:
        for name, value in variables.items():
            stored[name] = np.atleast_2d(value).T
    with file.open("r+b") as stored:
        stored.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_sofa(file, responses, rate=16000, delay=((0,),), views=((1, 0, 0),)):
    with h5py.File(file, "w") as stored:
        stored["Data.IR"], stored["Data.SamplingRate"] = responses, [rate]
        stored["Data.Delay"], stored["ListenerView"] = delay, views


def mird(folder, suffix=".mat"):
    folder.mkdir(parents=True)
    for t60 in (0.16, 0.36):
        for k, place in enumerate(("1m_000", "1m_015", "2m_000", "2m_345")):
            name = f"Impulse_response_Acoustic_Lab_Bar-Ilan_University_(Reverberation_{t60:.3f}s)_3-3-3-8-3-3-3_{place}"
            samples = response(t60, 8, 48000, k)
            if suffix == ".wav":
                write(folder / f"{name}.wav", samples, 48000)
            else:
                about = {"metapar": {"reverberation": t60, "azimuth": place[3:]}, "simpar": {"fs": 48000}}
                scipy.io.savemat(folder / f"{name}.mat", {"impulse_response": samples, **about})


def but_reverbdb(folder):
    for room, t60 in (("VUT_FIT_L207", 0.3), ("Hotel_SkalskyDvur_Room112", 0.2)):
        for position in range(4):
            for mic, samples in enumerate(response(t60, 11, seed=position).T, 1):
                place = folder / room / "MicID01" / f"SpkID0{position}_20170901_S" / f"{mic:02d}"
                write(place / "RIR" / "IR_sweep_15s_45Hzto22kHz_FS16kHz.v00.wav", samples)
                write(place / "silence" / "silence_16kHz_60sec.v00.wav", noise(0.3, 1))


def openslr_28(folder):
    for room, t60 in (("largeroom1", 0.4), ("smallroom1", 0.2)):
        write(folder / f"RVB2014_type1_noise_{room}_1.wav", noise(3, 8))
        for k, place in enumerate(("far_angla", "far_anglb", "near_angla", "near_anglb")):
            write(folder / f"RVB2014_type1_rir_{room}_{place}.wav", response(t60, 8, seed=k))
    write(folder / "air_type1_air_binaural_booth_0_1.wav", response(0.1, 2))
    (folder / "rir_list").write_text("--rir-id 00001")


def demand(folder):
    """Channel c is a tone of 100·c Hz at the amplitude c/100."""
    time = np.arange(3 * 48000) / 48000
    for place in ("DKITCHEN", "TBUS"):
        for channel in range(1, 17):
            write(folder / place / f"ch{channel:02d}.wav", channel / 100 * np.sin(200 * np.pi * channel * time), 48000)


def all_in(folder):
    """Under the names that the manual's commands use."""
    mird(folder / "MIRD")
    but_reverbdb(folder / "BUT_ReverbDB")
    openslr_28(folder / "real_rirs_isotropic_noises")
    demand(folder / "DEMAND")
    save_sofa(folder / "UniS_Room_A_BRIR_16k.sofa", np.stack([response(0.3, 2, seed=k).T for k in range(5)]))
