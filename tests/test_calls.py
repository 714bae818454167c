"""What `find` counts as one call: in labelled recordings, among echoes, and in awkward noise."""

import csv

import numpy as np
import pytest
import soundfile
from plain import hiss
from scipy import signal

import ppsjax as pps

pytestmark = pytest.mark.heavy


def f1(events, labels):
    """A label is found if an event and it share 0.3 of the time that either takes."""
    found = sum(
        any(
            min(stop, e.stop_s) - max(start, e.start_s)
            >= 0.3 * (max(stop, e.stop_s) - min(start, e.start_s))
            for e in events
        )
        for start, stop in labels
    )
    return 2 * found / (len(events) + len(labels))


def wave(frequency):
    return np.exp(2j * np.pi * np.cumsum(frequency))


def among_hiss(call, level=0.1):
    y = np.pad(call, 10_000)
    noise = hiss(np.random.default_rng(0), len(y), level**2)
    return y + (noise if np.iscomplexobj(y) else noise.real)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("canary.wav", 0.97),
        ("bengalese_finch.wav", 0.95),
        ("house_mouse.flac", 0.88),
        ("house_mouse_faint.flac", 0.72),
        ("deer_mouse_pup.flac", 0.85),
    ],
)
def test_labelled_recordings(recordings, name, least):
    path = recordings / "labelled" / name
    with path.with_suffix(".csv").open() as file:
        labels = [(float(row["start_s"]), float(row["stop_s"])) for row in csv.DictReader(file)]
    events = pps.find(path)
    assert f1(events, labels) >= least
    assert all(e.ok == (e.status == "OK") and e.score > 10 for e in events)
    if name == "canary.wav":
        assert np.mean([3000 < e.high_hz < 6500 for e in events]) > 0.97, "no false fundamental"


@pytest.mark.parametrize(("up", "down"), [(3, 2), (2, 1), (4, 5)])
def test_the_sample_rate_does_not_change_the_calls(recordings, up, down):
    y, rate = soundfile.read(recordings / "labelled" / "deer_mouse_pup.flac")
    assert 6 <= len(pps.find(signal.resample_poly(y, up, down), sample_rate=rate * up / down)) <= 7


def bats():
    rate, y = 384_000, np.zeros(160_000)
    calls = [(8000, 900), (45_000, 2400), (80_000, 1500), (120_000, 1100)]
    for k, (start, length) in enumerate(calls):
        law = 1 / np.linspace(rate / 65e3, rate / 28e3, length)
        y[start : start + length] = 4 * 2.5**k * wave(law).real * np.hanning(length) ** 0.35
    return y, rate, [(start / rate, (start + length) / rate) for start, length in calls]


def test_echoes_and_reverberation_are_not_calls():
    y, rate, labels = bats()
    rng = np.random.default_rng(0)
    room = rng.normal(size=15_000) * np.exp(-np.arange(15_000) / 3000)
    room *= 0.4 / np.linalg.norm(room)
    room[[0, 3400, 8000]] += 1, 0.35, 0.12
    events = pps.find(signal.fftconvolve(y, room) + rng.normal(size=174_999), sample_rate=rate)
    assert f1(events, labels) == 1


@pytest.mark.parametrize("corrupt", [1e9, np.inf, np.nan])
def test_a_corrupt_sample_hides_nothing(corrupt):
    y, rate, labels = bats()
    y += np.random.default_rng(0).normal(size=len(y))
    y[[5000, 46_000]] = corrupt
    events = pps.find(y, sample_rate=rate)
    assert f1(events, labels) == 1 and all(event.ok for event in events)


@pytest.mark.parametrize("kind", ["jump", "dip", "pulses", "vibrato"])
def test_one_voice_is_one_call(kind):
    t = np.linspace(0, 1, 8000)
    law = 0.2 + 0.02 * t + {"jump": 0.05 * (t > 0.6), "vibrato": 0.02 * np.sin(40 * t)}.get(kind, 0)
    level = {"dip": 1 - np.exp(-(((t - 0.4) / 0.02) ** 2)), "pulses": np.sin(30 * t) ** 4}
    (event,) = pps.find(among_hiss(level.get(kind, 1) * wave(law).real), sample_rate=250_000)
    np.testing.assert_allclose([event.start, event.stop], [10_000, 18_000], atol=500)
    assert np.median(np.abs(event.frequency_hz[200] / 250_000 - law[200])) < 0.015


def test_the_notes_of_a_trill_are_separate():
    note = np.pad(np.hanning(1100) * wave(np.linspace(0.1, 0.09, 1100)).real, (0, 700))
    assert len(pps.find(among_hiss(np.tile(note, 12), 0.01), sample_rate=44_100)) == 12


def test_a_noisy_call_is_listed_but_not_ok():
    bandpass = signal.butter(3, (0.1, 0.125), "band", fs=1, output="sos")
    rasp = 5 * signal.sosfilt(bandpass, np.random.default_rng(1).normal(size=6000))
    (event,) = pps.find(among_hiss(rasp), sample_rate=44_100)
    assert not event.ok and event.stop - event.start > 4000
    assert 0.1 < np.median(event.frequency_hz) / 44_100 < 0.125


def test_chirps_that_cross_are_two():
    rising, falling = wave(np.linspace(-0.1, 0.2, 3000)), wave(np.linspace(0.25, -0.1, 3000))
    events = pps.find(among_hiss(rising + 0.8 * falling), sample_rate=1)
    rates = sorted(3000 * event.chirp_rate_hz_per_s for event in events)
    np.testing.assert_allclose(rates, [-0.35, 0.3], rtol=0.01)


def test_each_ramp_of_a_lora_symbol_is_a_sweep():
    shifts = [0, 0.4, 0.7, 0.2]
    law = np.concatenate([(np.arange(2048) / 2048 + shift) % 1 - 0.5 for shift in shifts]) / 2
    events = pps.find(among_hiss(wave(law)), sample_rate=1)
    assert len(events) == 7
    np.testing.assert_allclose([e.chirp_rate_hz_per_s for e in events], 0.5 / 2048, rtol=0.01)


def test_codecs_and_muting_make_no_call(scratch):
    rng = np.random.default_rng(0)
    y = 0.02 * rng.normal(size=300_000)
    soundfile.write("hiss.mp3", y, 48_000)
    y[60_000:240_000] = rng.integers(-1, 2, 180_000) / 2**15
    soundfile.write("muted.wav", y, 48_000)
    assert not any(event.ok for name in ("hiss.mp3", "muted.wav") for event in pps.find(name))


def test_the_mains_has_no_ghosts(recordings):
    assert not any(event.ok for event in pps.find(recordings / "mains.wav"))
