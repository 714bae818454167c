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
    assert np.all(np.isnan(errors[2, (at > 25_050) & (at < 26_950)]))


def test_noise_of_an_uneven_level_holds_no_line():
    w, rng = noise(6), np.random.default_rng(1)
    slope = 10 ** (-20 * (np.fft.rfftfreq(N) - 0.1).clip(-0.02, 0.07))
    w[0] *= np.where(n > 15_000, 4, 1)
    w[1] *= np.sqrt(rng.gamma(1, 1, N // 200)).repeat(200)
    w[2] *= np.where(np.abs(n - 9000) < 300, 30, 1)
    w[3] /= np.sqrt(rng.chisquare(3, N))
    w[4:] = np.fft.irfft(np.fft.rfft(w[4:]) * [slope, 1 / slope])
    assert set(pps.track_frequency(w, BAND).status.name) == {"NO_SIGNAL"}


RISING = np.linspace(0.105, 0.145, N)
SPURS = sum(np.cos(2 * np.pi * f * (n + 777)) for f in (0.104, 0.11, 0.138, 0.146))


def test_it_keeps_to_its_line_among_others_and_within_the_band():
    cases = [
        (RISING, cosine(RISING) + 0.8 * cosine(RISING[::-1])),
        (LAW, 30 * cosine(LAW) * (n > 7000) + SPURS),
        (LAW, cosine(LAW) + 30 * (np.abs(n - 20_000) < 4000) * np.cos(2 * np.pi * 0.144 * n)),
        (LAW, 3 * cosine(LAW) + 0.3 * np.cos(2 * np.pi * 0.125 * n)),
        (RISING + 0.02, cosine(RISING + 0.02)),
        (LAW, 1000 * cosine(LAW)),
    ]
    line = pps.track_frequency(np.array([y for _, y in cases]) + noise(6), BAND)
    at = np.asarray(line.sample)
    errors = (np.asarray(line.frequency) - np.array([law[at] for law, _ in cases]))[:, at > 8000]
    assert np.all(line.ok) and np.all(np.nanquantile(np.abs(errors), 0.99, axis=1) < 3e-4)
    assert np.all(np.isfinite(errors).mean(1) > [0.8, 0.95, 0.95, 0.9, 0.45, 0.99])
    assert np.nanmax(line.frequency) <= BAND[1]


def test_a_point_picks_the_weaker_of_two_lines_and_the_plot_shows_both():
    y = cosine(RISING) + 2 * cosine(RISING[::-1]) + noise()
    line = pps.track_frequency(y, BAND, through=(35_000, 0.139))
    errors = errors_of(line, RISING)
    assert line.ok and np.nanmax(np.abs(errors)) < 3e-4 and np.isfinite(errors).mean() > 0.8
    assert pps.plot_line(y, line).axes[0].get_ylim() == pytest.approx(BAND, abs=1e-3)


@pytest.mark.parametrize("point", [(N, 0.12), (0, 0.2), (0.12,), "0:0.12", (np.nan, 0.12)])
def test_a_bad_point_is_named(point):
    with pytest.raises(ValueError, match="through"):
        pps.track_frequency(noise(), BAND, through=point)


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
    y = cosine(LAW) + 3 * np.cos(2 * np.pi * 0.145 * n) + noise()
    line = pps.track_frequency(y, BAND, through=(N // 2, 0.125))
    assert np.max(np.abs(errors_of(line))) < 2e-4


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
    assert command("track", "pass.wav", "--band", "800:1200", "--through", "2.5s:1k").exit_code == 0
    bad = (["--lag", "3"], ["--out", "pass.wav"], ["--through", "9s:1k"], ["--through", "1k"])
    for flags in (["5k:6k"], *(["800:1200", *more] for more in bad)):
        assert command("track", "pass.wav", "--band", *flags).exit_code == 1
