"""`estimate` with what its user knows, in Python and on the command line; and sweeps of a model."""

import json

import jax
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from own_models import BENT, STAGGERED, TIMES, Bent, Tone, white
from scipy.signal import lfilter

import ppsjax as pps

N, COEFFS = len(TIMES), np.array([0.1, 0.2, 5e-4])
RANGES = [(-0.5, 0.5), (-1e-3, 1e-3)]


def chirps(seed, amplitude, times=TIMES, coeffs=COEFFS, trials=200):
    noise = white(np.random.default_rng(seed), trials, len(times))
    return amplitude * np.exp(2j * np.pi * polyval(times, coeffs)) + noise


def scores(fit, coeffs=COEFFS):
    return np.asarray((fit.coeffs - coeffs[None]) / fit.std)[np.array(fit.ok)]


def test_ranges_and_a_start_give_the_defaults_fit():
    y = chirps(0, 2.0)
    usual = pps.estimate(y, 2, pps.MaximumLikelihood(plain=True))
    for more in ({"ranges": RANGES}, {"start": COEFFS + [0.3, 2e-3, 0]}):
        fit = pps.estimate(y, 2, **more)
        assert np.all(abs(fit.coeffs - usual.coeffs) < 1e-3 * usual.std) and np.mean(fit.ok) > 0.98
        assert np.median(abs(fit.std / usual.std - 1)) < 0.01
        assert np.allclose(fit.statistic, usual.statistic)
        assert np.allclose(fit.log_likelihood, usual.log_likelihood)
    power = abs(np.sum(y * np.exp(-2j * np.pi * polyval(TIMES, np.array(fit.coeffs).T)), 1)) ** 2
    expected = -(N - 1) * np.log(1 - power / (N * np.sum(abs(y) ** 2, 1)))
    assert np.mean(np.isclose(fit.statistic, expected)) > 0.98


def test_ranges_detect_deeper_and_the_default_obeys_a_false_alarm_rate():
    y, plain = chirps(1, 0.48), pps.MaximumLikelihood(plain=True)
    rates = [
        np.mean(pps.estimate(y, 2, plain, **more).status != pps.Status.NO_SIGNAL)
        for more in ({"false_alarm": 1e-7}, {}, {"ranges": RANGES})
    ]
    assert rates[0] + 0.1 < rates[1] < rates[2] - 0.1


def test_staggered_times_resolve_a_frequency_beyond_the_mean_rate():
    coeffs = np.array([0.1, 0.8, 5e-4])
    y = chirps(2, 1.0, STAGGERED, coeffs)
    fit = pps.estimate(y, 2, times=STAGGERED, ranges=[(-0.9, 0.9), RANGES[1]])
    assert np.mean(fit.ok) > 0.95 and np.allclose(np.std(scores(fit, coeffs), 0), 1, atol=0.15)


@pytest.mark.heavy
def test_real_records_at_times_in_seconds_need_no_ranges():
    seconds = 0.01 + STAGGERED / 1e4
    coeffs = np.array([0.1, 1000.0, 4e4])
    y = chirps(3, 3.0, seconds, coeffs).real
    with jax.enable_x64(False):
        fit = pps.estimate(y, 2, times=seconds)
    assert np.mean(fit.ok) > 0.95
    assert np.allclose(np.std(scores(fit, coeffs.astype("f4"))[:, 1:], 0), 1, atol=0.15)
    polished = pps.estimate(y, 2, times=seconds, start=coeffs)
    assert np.allclose(polished.coeffs[:, 1:], fit.coeffs[:, 1:], rtol=1e-5)


def test_coloured_noise_is_seldom_a_target_and_widens_the_intervals():
    noise = lfilter(
        [0.19**0.5], [1, -0.9 * np.exp(0.48j * np.pi)], chirps(7, 0.0, np.arange(2 * N))
    )
    assert np.mean(pps.estimate(noise[:, N:], 2, ranges=RANGES).ok) <= 0.02
    fit = pps.estimate(
        noise[:, N:] + 6 * np.exp(2j * np.pi * polyval(TIMES, COEFFS)), 2, ranges=RANGES
    )
    assert np.mean(fit.ok) > 0.9 and np.mean(abs(scores(fit)) < 1.96) > 0.9


def test_the_fringes_of_a_long_gap_are_never_wrong_and_ok():
    rng, n = np.random.default_rng(4), np.arange(2000)
    frequency = rng.uniform(-0.4, 0.4, (50, 1))
    y = 10 * np.exp(2j * np.pi * frequency * n) + white(rng, 50, len(n))
    y[:, 32:-32] = np.nan
    fit = pps.estimate(y, 1, ranges=[(-0.5, 0.5)])
    is_wrong = abs(np.asarray(fit.coeffs)[:, 1] - frequency[:, 0]) > 1e-4
    assert not np.any(is_wrong & np.array(fit.ok)) and "NO_SIGNAL" not in fit.status.name


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"ranges": RANGES[:1]}, "for each of u1 to u2"),
        ({"ranges": [(0, 1), (1, 0)]}, "range of u2 is empty"),
        ({"ranges": RANGES, "method": pps.LSU()}, "LSU takes no ranges"),
        ({"times": TIMES, "band": (0, 0.2)}, "band does not go with times"),
        ({"start": [0.2, 1e-3]}, "with u0 first"),
        ({"false_alarm": 0}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(more, words):
    with pytest.raises(ValueError, match=words):
        pps.estimate(np.ones(N, complex), 2, **more)


def test_the_command_takes_ranges_in_hertz_and_staggered_times(command, scratch):
    y = chirps(5, 10.0, STAGGERED, np.array([0.1, 0.8, 5e-4]), 1)[0]
    table = np.c_[STAGGERED + 500, y.real, y.imag]
    np.savetxt("pulses.csv", table, "%.6g", ",", header="time (ms),I,Q", comments="")
    flags = ["--range", "-900:900", "--range", "-2k:2kHz/s", "--false-alarm", "1e-6"]
    result = command("estimate", "pulses.csv", "--order", 2, *flags, "--json", "--plot", "fit.png")
    report = json.loads(result.stdout)
    assert report["ok"] and report["statistic"] > 100 and (scratch / "fit.png").exists()
    assert abs(report["frequency_hz"] - 800) < 4 * report["frequency_hz_std"] < 1
    assert report["chirp_rate_hz_per_s"] == pytest.approx(1000, rel=0.02)
    assert (
        "needs 2 of --range" in command("estimate", "pulses.csv", "--order", 2, *flags[:2]).stderr
    )


def test_uneven_times_are_kept_on_request_and_rounded_ones_are_not(scratch):
    def saved(times, digits):
        np.savetxt("a.csv", np.c_[times, np.sin(TIMES)], digits, ",", header="t,x", comments="")
        return "a.csv"

    assert pps.read(saved(TIMES / 44_100, "%.5f"), uneven=True).times is None
    times = np.sort(np.random.default_rng(6).uniform(5, 6, N))
    part = pps.read(saved(times, "%.9f"), uneven=True, start="0.5s")
    later = times[times - times[0] >= 0.5]
    assert np.allclose(part.times, later - later[0], atol=1e-8) and len(part.samples) == len(later)
    with pytest.raises(pps.ReadError, match="not evenly spaced"):
        pps.read("a.csv")
    times[7] = 0
    with pytest.raises(pps.ReadError, match="line 9 is missing or goes back"):
        pps.read(saved(times, "%.9f"), uneven=True)


def rows_of(signal, methods, grid, **more):
    return pps.run_study(pps.Study(signal, methods, grid, **more), progress=False).rows


def test_a_sweep_over_a_known_field_reaches_the_bound():
    signal = pps.CustomSignals(Bent(), N, ranges={"bend": BENT["bend"]})
    grid = {"snr_db": [3], "signal.model.first": [0.2, 0.4]}
    rows = rows_of(signal, {"ML": None}, grid, trials=500, noise_known=True)
    assert [row["parameter"] for row in rows] == ["bend"] * 2
    assert all(0.75 < row["mse_over_crb"] < 1.3 and row["status_ok"] > 0.9 for row in rows)
    assert rows[0]["crb"] / rows[1]["crb"] == pytest.approx(4, rel=0.4)
    with pytest.raises(ValueError, match="bend is drawn from its range"):
        pps.Study(signal, {"ML": None}, {"snr_db": [3], "signal.model.bend": [0.01]})


def test_angles_are_compared_modulo_a_turn_under_the_usual_legend():
    def periodogram(y):
        fit = pps.estimate(y, 1, pps.Polished(pps.HAF()))
        return Tone(fit.amplitude, 2 * np.pi * fit.coeffs[0], fit.coeffs[1])

    study = pps.Study(
        pps.CustomSignals(Tone(), N), {"own": periodogram}, {"snr_db": [0]}, trials=500
    )
    results = pps.run_study(study, progress=False)
    assert all(0.8 < row["mse_over_crb"] < 1.25 for row in results.rows)
    assert {"own", "CRB"} <= {text.get_text() for text in results.figure().legends[0].texts}


@pytest.mark.heavy
def test_detection_rates_and_a_baseline(scratch):
    signal = pps.CustomSignals(Bent(), N, ranges=BENT, false_alarm=0.05, order=4)
    methods = {"ML": None, "QML": pps.QML()}
    study = pps.Study(signal, methods, {"snr_db": [-40, 5]}, trials=600)
    results = pps.run_study(study, "out", progress=False)
    rows = {(row["snr_db"], row["method"], row["parameter"]): row for row in results.rows}
    assert 0.02 < rows[-40, "ML", "bend"]["detection_rate"] < 0.08
    assert rows[5, "ML", "bend"]["detection_rate"] == 1 and (5, "QML", "bend") not in rows
    for curve in ("waveform", "instantaneous frequency"):
        assert (
            0.8
            < rows[5, "ML", curve]["mse_over_crb"]
            < 1.25
            < rows[5, "QML", curve]["mse_over_crb"]
        )
    # Two unknowns and a complex gain each take half a sample's noise.
    assert rows[5, "ML", "waveform"]["crb"] == pytest.approx(2 / N / 10**0.5)
    assert "probability of detection" in [ax.get_ylabel() for ax in results.figure().axes]
    stored = pps.load_results("out").rows[0]["detection_rate"]
    assert stored == pytest.approx(results.rows[0]["detection_rate"])
    assert pps.run_study(study, "out", progress=False).rows == results.rows


def test_narrow_noise_is_no_signal_but_a_tone_with_phase_noise_is():
    rng, n, ranges = np.random.default_rng(0), np.arange(256), [(0.05, 0.4), (-1e-4, 1e-4)]
    narrow = lfilter([1], [1, -0.97 * np.exp(0.4j * np.pi)], white(rng, 600, 600))[:, -256:]
    assert np.mean(pps.estimate(narrow, 2, ranges=ranges).ok) <= 0.01
    walk = np.cumsum(0.01 * rng.normal(size=narrow.shape), axis=1)
    assert np.all(pps.estimate(np.exp(1j * (0.4 * np.pi * n + walk)), 2, ranges=ranges).ok)
