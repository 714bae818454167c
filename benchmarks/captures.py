"""`find` on long captures: what it finds, what it invents, and how fast."""

import tempfile
import time

import numpy as np
import soundfile
from scipy import signal

import ppsjax as pps
from ppsjax.events import detector
from ppsjax.events.ridges import ridges_of

from .common import in_fresh_process, recordings_folder, report
from .recorded import hiss, room_law

RATE = 500_000
SECONDS = 20
CALLS_A_SECOND = 10


def background(rng, length):
    """Hiss of unit power, with rumble and hum."""
    rumble = signal.lfilter([0.3], [1, -0.99], rng.normal(size=length))
    return rng.normal(size=length) + rumble + 3 * np.cos(2 * np.pi * 0.013 * np.arange(length))


def night(rng, seconds):
    """Tapered linear and hyperbolic calls at 0 to 20 dB, and each one's (start, stop)."""
    y = background(rng, int(seconds * RATE))
    truth = []
    for slot in range(0, len(y), RATE // CALLS_A_SECOND):
        length = int(rng.integers(1000, 6000))
        start = slot + int(rng.integers(2000, RATE // CALLS_A_SECOND - 8000))
        first = rng.uniform(0.1, 0.3)
        last = first * rng.uniform(0.4, 0.8)
        frequency = np.linspace(first, last, length)
        if rng.random() < 0.5:
            frequency = 1 / np.linspace(1 / first, 1 / last, length)
        amplitude = np.sqrt(2) * 10 ** (rng.uniform(0, 20) / 20)
        call = signal.windows.tukey(length, 0.2) * np.cos(2 * np.pi * np.cumsum(frequency))
        y[start : start + length] += amplitude * call
        truth.append((start, start + length))
    return y, np.array(truth)


def scored(events, truth):
    """The shares of the truth found with both edges within a tenth, and of events that are
    false."""
    edges = np.array([(event.start, event.stop) for event in events]).reshape(-1, 2)
    errors = np.abs(edges[:, None] - truth).max(-1) / np.diff(truth)[:, 0]
    overlaps = (edges[:, None, 0] < truth[:, 1]) & (edges[:, None, 1] > truth[:, 0])
    false = len(edges) - overlaps.any(0).sum()
    return np.mean((errors < 0.1).any(0)), false / max(len(edges), 1)


def nights(seed):
    rng = np.random.default_rng(seed)
    y, truth = night(rng, SECONDS)
    pps.find(y[: 2 * RATE], sample_rate=RATE)
    began = time.perf_counter()
    events = pps.find(y, sample_rate=RATE)
    elapsed = time.perf_counter() - began
    found, false = scored(events, truth)
    report("calls found", found, low=0.98)
    report("false events", false, high=0.01)
    report("time over the capture's length", elapsed / SECONDS, high=1)
    alone = pps.find(background(rng, len(y)), sample_rate=RATE)
    report("events in the noise alone", len(alone), high=1)


def false_alarms(seed):
    """How often the detector finds a ridge in noise."""
    rng = np.random.default_rng(seed)
    size, blocks = detector.BLOCK + 2 * detector.MARGIN, 400
    draws = {
        "real, with rumble and hum": lambda: background(rng, size),
        "complex": lambda: hiss(rng, 1, False, shape=(size,)),
    }
    for name, draw in draws.items():
        found = [detector.detect(draw(), 0, (-0.5, 0.5)).peaks for _ in range(blocks)]
        ridges = sum(len(ridges_of(peaks)) for peaks in found)
        report(f"{name}: ridges in {blocks * detector.BLOCK:,} samples", ridges)


def radar(seed):
    rng = np.random.default_rng(seed)
    starts = 5000 + 20_000 * np.arange(100)
    y, n = hiss(rng, 1, False, shape=(2_000_000,)), np.arange(2000)
    for start in starts:
        first, last = rng.uniform(-0.3, 0.3, 2)
        phase = first * n + (last - first) * n**2 / (2 * len(n))
        y[start : start + len(n)] += 10**-0.5 * np.exp(2j * np.pi * phase)
    events = pps.find(y, sample_rate=1)
    overlap = [
        max((min(e.stop, start + len(n)) - max(e.start, start) for e in events), default=0)
        for start in starts
    ]
    report("pulses at −10 dB found", np.mean(np.array(overlap) > len(n) / 2), low=0.9)

    period, sweeps = 1024, 24
    ramp = np.linspace(-0.2, 0.2, period, endpoint=False)
    for name, shape in (("sawtooth", ramp), ("triangle", np.r_[ramp, -ramp])):
        frequency = np.resize(shape, period * sweeps)
        y = np.exp(2j * np.pi * np.cumsum(frequency)) + hiss(rng, 0.1, False, shape=frequency.shape)
        events = pps.find(y, sample_rate=1)
        errors = [abs(abs(e.chirp_rate_hz_per_s) * period / 0.4 - 1) for e in events]
        report(f"{name}: events for each sweep", len(events) / sweeps, low=1, high=1)
        report(f"{name}: worst error of the rate", max(errors, default=1), high=1e-3)


def captured(seed):
    if not (folder := recordings_folder()):
        return
    cries = [e for e in pps.find(folder / "deer_mouse.wav") if e.stop - e.start > 20_000]
    report("deer_mouse.wav: long cries", len(cries), low=4, high=4)
    report("  fewest harmonics", min(cry.harmonics for cry in cries), low=3)
    report("mouse.wav: events", len(pps.find(folder / "mouse.wav")), low=3, high=3)
    sweeps = pps.find(folder / "room_sweep.wav")
    report("room_sweep.wav: events", len(sweeps), low=1, high=1)
    n = np.arange(sweeps[0].start, sweeps[0].stop)
    law = sweeps[0].sample_rate * room_law(n)
    error = np.abs(sweeps[0].frequency_hz / law - 1)[law > 500]
    report("  worst error above 500 Hz", error.max(), high=0.01)
    print(f"  from {law[0]:.0f} to {law[-1]:.0f} Hz")


def long_nights(seed):
    """The peak memory of a new process, for a file of 20 s and one ten times as long."""
    rng = np.random.default_rng(seed)
    y = night(rng, SECONDS)[0] / 40
    with tempfile.TemporaryDirectory() as folder:
        for repeats in (1, 10):
            with soundfile.SoundFile(f"{folder}/a.wav", "w", RATE, 1) as file:
                for _ in range(repeats):
                    file.write(y)
            words = ["find", f"{folder}/a.wav", "--out", f"{folder}/{repeats}.csv"]
            (peak,) = in_fresh_process(f"""
import contextlib, os
from ppsjax.cli.main import app
with contextlib.redirect_stdout(open(os.devnull, "w")):
    app({words}, standalone_mode=False)""")
            report(f"ppsjax find on {repeats * SECONDS} s: GB", peak, high=1.5)


GROUPS = {
    "nights": nights,
    "radar": radar,
    "captured": captured,
    "false-alarms": false_alarms,
    "long-nights": long_nights,
}
