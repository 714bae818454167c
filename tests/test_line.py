"""`track_frequency`."""

import jax
import numpy as np
import pytest
import soundfile
from scipy import signal

import ppsjax as pps
from ppsjax.estimators.line import smoother, track
from ppsjax.estimators.line.baseband import Downconverter

N, BAND = 40_000, (0.1, 0.15)
n = np.arange(N)
LAW = 0.125 - 0.008 * np.tanh((n - N / 2) / 3000)


def cosine(law):
    return np.cos(2 * np.pi * (np.cumsum(law) - law / 2))


def noise(*shape):
    return np.random.default_rng(0).normal(size=(*shape, N))


def errors_of(line, law=LAW):
    return np.asarray(line.frequency) - law[np.asarray(line.sample)]


def test_the_band_is_lowered_exactly_in_parts(monkeypatch):
    monkeypatch.setattr("ppsjax.estimators.line.baseband._PART", 3000)
    mixer, y = Downconverter.of(BAND, N), np.cos(2 * np.pi * 0.14 * n) + np.cos(2 * np.pi * 0.2 * n)
    z, weights = mixer.lowered(lambda a, b: y[a:b], N, 100, 3000)
    at = (100.5 + np.arange(2500)) * mixer.step - 0.5
    np.testing.assert_allclose(z[:2500], np.exp(2j * np.pi * 0.015 * at) / 2, atol=2e-4)
    assert np.all(weights[:2500] == 1) and np.all(weights[2600:] == 0)


def test_the_smoother_is_the_penalised_least_squares_fit():
    size, step = 60, 1e-5
    phase = (
        np.cumsum(np.cumsum(np.random.default_rng(0).normal(0, 0.003, size))) + noise()[:size] / 20
    )
    steps = np.zeros((1, size)), np.full((1, size), step)
    readings = smoother._Reading(phase, np.full(size, 400.0), np.zeros(size), steps)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        mean = smoother._smoothed(jax.device_put(readings))[0][0]
    rough = np.diff(np.eye(size), 3, axis=0)
    expected = np.linalg.solve(400 * np.eye(size) + rough.T @ rough / step, 400 * phase)
    np.testing.assert_allclose(mean[5:-5, 0], expected[5:-5], atol=0.005)


@pytest.fixture(scope="module")
def batch():
    y = np.tile(0.5 * cosine(LAW), (6, 1)) + noise(6)
    y[1, 12_000:18_000] = noise()[:6000]
    y[2, 25_000:27_000] = np.nan
    y[3], y[4], y[5] = noise(), 0, 1e-20 * y[0]
    return y, pps.track_frequency(y, BAND)


def test_a_pass_is_followed_with_honest_intervals(batch):
    _, line = batch
    errors, std = errors_of(line)[0], np.asarray(line.frequency_std[0])
    assert np.sqrt(np.mean(errors**2)) < 3e-5 and np.mean(np.abs(errors) < 1.96 * std) > 0.85
    assert np.median(std) < 4 * np.sqrt(np.mean(errors**2))
    assert np.median(line.amplitude[0]) == pytest.approx(0.5, rel=0.05)
    np.testing.assert_allclose(line.frequency[5], line.frequency[0], atol=1e-7)


def test_what_is_absent_is_nan_and_has_a_status(batch):
    _, line = batch
    assert line.status.name == ["OK", "OK", "OK", "NO_SIGNAL", "NO_DATA", "OK"]
    at, errors = np.asarray(line.sample), errors_of(line)
    assert np.all(np.isnan(errors[1, (at > 13_000) & (at < 17_000)])) and np.isnan(errors[3]).all()
    assert np.all(np.abs(errors[1, (at < 11_000) | (at > 19_000)]) < 3e-4)
    assert np.all(np.abs(errors[2, (at < 24_500) | (at > 27_500)]) < 3e-4)


@pytest.mark.heavy
def test_it_keeps_to_an_order_while_another_is_louder():
    law = np.linspace(0.06, 0.1, N)
    y = cosine(law) + (0.5 + 4 * np.exp(-(((n - 12_000) / 2000) ** 2))) * cosine(2 * law) + noise()
    assert np.max(np.abs(errors_of(pps.track_frequency(y, (0.05, 0.16), hop=500), law))) < 1e-4


def test_segments_join(monkeypatch):
    monkeypatch.setattr(track, "_SEGMENT", 1024)
    monkeypatch.setattr(track, "_OVERLAP", 128)
    line = pps.track_frequency(cosine(LAW) + noise(), BAND, hop=7)
    assert line.sample[-1] == N - 2 and np.max(np.abs(errors_of(line))) < 2e-4


def test_the_mains(recordings):
    mains, rate = soundfile.read(recordings / "mains.wav")
    turned = mains * np.exp(-2j * np.pi * 50 * np.arange(len(mains)) / rate)
    slow = signal.sosfiltfilt(signal.butter(4, 0.5, fs=rate, output="sos"), turned)
    law = 50 / rate + np.gradient(np.unwrap(np.angle(slow))) / (2 * np.pi)
    hiss = 4.5 * mains.std() * np.random.default_rng(0).normal(size=len(mains))
    errors = rate * errors_of(pps.track_frequency(mains + hiss, (49 / rate, 51 / rate)), law)
    assert np.sqrt(np.mean(errors[50:-50] ** 2)) < 0.0026


@pytest.mark.parametrize("band", [(0.2, 0.2), (0.3, 0.1), (0.4, 0.6), (-0.2, -0.1), None, (49, 51)])
def test_a_bad_band_is_named(band):
    with pytest.raises(ValueError, match="band"):
        pps.track_frequency(noise(), band)


def test_the_command(command, scratch):
    soundfile.write("pass.wav", (0.5 * cosine(LAW) + noise()) / 6, 8000)
    assert command("track", "pass.wav", "--band", "800:1200").exit_code == 0
    table = np.genfromtxt("pass-frequency.csv", delimiter=",", names=True)
    expected = 8000 * LAW[np.rint(8000 * table["time_s"]).astype(int)]
    assert (
        np.std(table["frequency_hz"] - expected) < 0.3 and (scratch / "pass-frequency.png").exists()
    )
    for flags in (["5k:6k"], ["800:1200", "--lag", "3"], ["800:1200", "--out", "pass.wav"]):
        assert command("track", "pass.wav", "--band", *flags).exit_code == 1
