"""`track_frequency` beside a spectrogram's peak, whose window is chosen with the truth in hand."""

import tempfile

import numpy as np
import soundfile
from scipy import signal

import ppsjax as pps

from .common import in_fresh_process, recordings_folder, report

TRIALS = 8


def cosine(hertz, rate):
    return np.cos(2 * np.pi * (np.cumsum(hertz) - hertz / 2) / rate)


def inner(at, length):
    return (at > 0.05 * length) & (at < 0.95 * length)


def best_peak(y, rate, band, truth, windows):
    def error(size):
        stft = signal.ShortTimeFFT(signal.get_window("hann", size), size // 4, rate, mfft=16 * size)
        inside, at = (stft.f > band[0]) & (stft.f < band[1]), np.rint(stft.t(len(y)) * rate)
        peaks = stft.f[inside][np.abs(stft.stft(y)[inside]).argmax(0)]
        kept = inner(at, len(y))
        return np.sqrt(np.mean((peaks[kept] - truth[at[kept].astype(int)]) ** 2))

    return min(map(error, windows))


def compare(name, records, rate, band, truth, windows, most):
    line = pps.track_frequency(records, np.divide(band, rate))
    kept = inner(np.asarray(line.sample), len(truth))
    errors = (rate * np.asarray(line.frequency) - truth[line.sample])[:, kept]
    ours = np.sqrt(np.mean(errors**2, axis=1))
    report(f"{name}: RMS error, Hz", np.median(ours))
    if windows:
        theirs = [best_peak(y, rate, band, truth, windows) for y in records]
        report("  over the best peak's", np.median(ours / theirs), high=most)
    covered = np.abs(errors) < 1.96 * rate * np.asarray(line.frequency_std)[:, kept]
    report("  coverage", covered.mean(), low=0.85)


def lines(seed):
    rng = np.random.default_rng(seed)
    if folder := recordings_folder():
        mains, rate = soundfile.read(folder / "mains.wav")
        turned = mains * np.exp(-2j * np.pi * 50 * np.arange(len(mains)) / rate)
        slow = signal.sosfiltfilt(signal.butter(4, 0.5, fs=rate, output="sos"), turned)
        truth = 50 + np.gradient(np.unwrap(np.angle(slow))) * rate / (2 * np.pi)
        for snr, most in ((-10, 1), (-22, 0.8)):
            hiss = 2 * np.median(np.abs(slow)) * rng.normal(size=(TRIALS, len(mains)))
            y, windows = mains + hiss * 10 ** (-snr / 20), 2 ** np.arange(11, 16)
            compare(f"the mains at {snr} dB", y, rate, (49, 51), truth, windows.tolist(), most)

    along = 25 * (np.arange(80_000) / 8000 - 5)
    truth = 900 / (1 + 25 * along / np.hypot(along, 12) / 343)
    y = 12 / np.hypot(along, 12) * cosine(truth, 8000) + rng.normal(0, 0.4, (TRIALS, len(truth)))
    compare("a car that passes", y, 8000, (700, 1100), truth, (512, 1024, 2048, 4096), 0.5)

    t = np.arange(120_000) / 2000
    truth = 15 + 35 * (t / 60) ** 0.8 + 0.2 * np.sin(t)
    y = rng.normal(size=(TRIALS, len(t)))
    for k, size in ((1, 1), (2, 0.5), (3, 0.4)):
        y += size * (1 + 8 / (1 + ((k * truth - 75) / 3) ** 2)) * cosine(k * truth, 2000)
    compare("a run-up through a resonance", y, 2000, (10, 80), truth, (), None)
    alone = pps.track_frequency(rng.normal(size=(200, len(t))), (0.005, 0.04))
    report("records of noise alone that are ok", alone.ok.mean(), high=0.01)


def long_lines(seed):
    """`ppsjax track` in a new process, on six minutes of audio and on an hour."""
    rate, rng = 48_000, np.random.default_rng(seed)
    t = np.arange(60 * rate) / rate
    minute = np.cos(2 * np.pi * 1000 * t + 300 * np.sin(2 * np.pi * t / 60)) + rng.normal(
        size=len(t)
    )
    with tempfile.TemporaryDirectory() as folder:
        for minutes in (6, 60):
            with soundfile.SoundFile(f"{folder}/a.wav", "w", rate, 1) as file:
                for _ in range(minutes):
                    file.write(minute / 8)
            words = ["track", f"{folder}/a.wav", "--band", "950:1050", "--out", f"{folder}/a.csv"]
            taken, peak = in_fresh_process(f"""
import contextlib, os
from ppsjax.cli.main import app
begun = time.perf_counter()
with contextlib.redirect_stdout(open(os.devnull, "w")):
    app({words}, standalone_mode=False)
print(time.perf_counter() - begun)""")
            report(f"{minutes} minutes: seconds", taken)
            report("  peak memory, GB", peak, high=1.5)


GROUPS = {"lines": lines, "long-lines": long_lines}
