"""Answers that were once wrong, and given with confidence."""

import dataclasses
import json
import shutil
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import own_method
import pandas as pd
import pytest
from plain import N, anywhere, hiss, records

import ppsjax as pps
from ppsjax.plot.study import study_figure

FIXTURES = Path(__file__).parent / "fixtures"


def quietly(study, out=None):
    return pps.run_study(study, out, progress=False)


@pytest.mark.parametrize("make", [pps.Viterbi, pps.PhaseSmoother, pps.PLL])
def test_a_tracker_that_is_left_behind_says_so(make):
    rng, tracker = np.random.default_rng(0), make(step_variance=0.01)
    noise = hiss(rng, (200, 200), 0.5)
    behind = pps.track_phase(np.exp(0.5j * np.pi * np.arange(200)) + noise / 3, tracker)
    assert np.mean(behind.ok) <= 0.02 and "step_variance" in str(behind.status[0])
    walk = np.cumsum(rng.normal(size=noise.shape) * 0.1, axis=1)
    assert np.mean(pps.track_phase(np.exp(1j * walk) + noise, tracker).ok) >= 0.98


def test_a_stream_on_a_twin_is_not_ok():
    coeffs, method = anywhere(5, 300), pps.LSUEKF()
    y = records(coeffs, 10)
    state, _ = method.update(method.init(y[:, : method.window], 5), y[:, method.window :])
    wrong = np.asarray(pps.is_outlier(pps.reduce_coeffs(state.coeffs - coeffs), N))
    ok = np.asarray(state.status == pps.Status.OK)
    assert ok.mean() > 0.6 and wrong[ok].mean() <= 0.01


@pytest.mark.heavy
def test_a_near_source_gives_the_chirp_in_the_band():
    positions = 0.03 * np.arange(32)
    source = 0.7 * np.array([np.sin(np.radians(20)), np.cos(np.radians(20))])
    distances = np.hypot(positions - source[0], source[1])
    t = np.arange(2048) / 48e3 - (distances - distances[0])[:, None] / 343
    y = np.cos(2 * np.pi * (1000 * t + 17500 * t**2))
    y += hiss(np.random.default_rng(0), y.shape, 0.01, real=True)
    fit = pps.estimate_array(y, 2, array=pps.UniformLinearArray(0.03, 343.0), sample_rate=48e3)
    assert fit.status.name == "NOT_PLANE" and fit.coeffs[1] * 48e3 == pytest.approx(1000, rel=0.05)


def test_masked_stretches_are_marked_and_counted(command):
    z = np.exp(0.01j * np.arange(100)) + hiss(np.random.default_rng(0), (4, 100), 0.01)
    z[0, 20:60], z[2, 70:], z[3, 5] = 0, np.nan, np.nan
    np.save("a.npy", z)
    assert "70 masked samples, in 2 long" in " ".join(command("track", "a.npy").stderr.split())
    assert np.isnan(np.load("a-phase.npy")).sum(1).tolist() == [40, 0, 30, 0]


def test_numpy_integers_and_single_precision():
    chirp, noise = pps.PolynomialPhase([0.0, 0.1]), pps.GaussianNoise(0.1)
    assert pps.crb(chirp, noise, np.int64(100)).amplitude == pytest.approx(5e-4)
    y = records([0.0, 0.1], 20, 64)
    assert pps.LSUEKF().init(y, np.int32(1)).coeffs[1] == pytest.approx(0.1, abs=1e-3)
    track = pps.track_phase(y.astype(np.complex64), pps.Viterbi(15, 1.0, lag=5))
    assert track.phase.dtype == np.float32


def test_a_changed_capture_is_refused(tmp_path):
    quietly(own_method.study([0.0]), tmp_path)
    with pytest.raises(ValueError, match="captures"):
        quietly(own_method.study([0.01]), tmp_path)
    assert set(pd.read_csv(tmp_path / "results.csv").method) == {"'=mine"}
    assert pps.load_results(tmp_path).rows[0]["method"] == "=mine"


def test_a_folder_of_the_first_release_with_a_users_method_is_shown(tmp_path):
    folder = shutil.copytree(FIXTURES / "folder-v1-own", tmp_path / "old")
    stored = pps.load_results(folder).rows[-1]
    with pytest.warns(UserWarning, match="0.1.0"):  # One of its trials now has another status.
        resumed = quietly(own_method.study([0.0]), folder).rows[-1]
    assert stored["method"] == "=mine" and resumed["mse"] == pytest.approx(stored["mse"])


SETTINGS = types.ModuleType("settings")  # No reading of source or bytecode would follow this.


@jax.jit
def nudged(frequency):
    return frequency + SETTINGS.bias


def reads_a_global(y, order):
    return jnp.stack([0.0, nudged(jnp.angle(jnp.vdot(y[:-1], y[1:])) / (2 * np.pi))])


def test_a_changed_global_is_seen_and_no_stored_trial_is_touched(tmp_path):
    study = pps.Study(pps.Chirps(1, 16), {"mine": reads_a_global}, {"snr_db": [30]}, trials=20)
    SETTINGS.bias = 0.0
    first = quietly(study, tmp_path).rows[-1]
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    SETTINGS.bias = 1e-4
    assert quietly(study).rows[-1]["bias"] == pytest.approx(first["bias"] + 1e-4)
    for trials in (20, 40):
        with pytest.raises(ValueError, match="'mine' no longer gives the stored results"):
            quietly(dataclasses.replace(study, trials=trials), tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_trials_that_an_earlier_release_gave_otherwise_are_shown_but_not_added_to(tmp_path):
    folder = shutil.copytree(FIXTURES / "folder-v1", tmp_path / "old")
    chunk = folder / "chunks" / "0-0-0-20.json"
    chunk.write_text(chunk.read_text().replace("[9.344844328719311]", "[9.5]"))
    stored = sum(json.loads(x.read_text())["sums"]["squares"][0] for x in folder.glob("*/0-0-*"))
    with pytest.warns(UserWarning, match="run by ppsjax 0.1.0"):
        assert quietly(folder / "study.toml", folder).rows[0]["mse"] == pytest.approx(stored / 40)
        with pytest.raises(ValueError, match="To run more trials"):
            quietly(pps.load_study(folder / "study.toml", trials=60), folder)
    assert len(list(folder.glob("chunks/*"))) == 4


@pytest.mark.heavy
def test_a_trace_changes_no_score():
    study = pps.load_study("impulsive-wandering", trials=8)
    method = next(m for m in study.methods.values() if isinstance(m, pps.PUKF))
    methods = {str(kept): dataclasses.replace(method, trace=kept) for kept in (False, True)}
    grid = {name: values[:1] for name, values in study.grid.items()}
    rows = pd.DataFrame(quietly(dataclasses.replace(study, methods=methods, grid=grid)).rows)
    np.testing.assert_allclose(*(part.mse for _, part in rows.groupby("method")), rtol=1e-9)


def test_titles_and_labels_are_drawn_as_typed():
    row = quietly(own_method.study([0.0])).headline()[0]
    rows = [row | {"method": label} for label in ("_mine", r"$\bm{u}$")]
    figure = study_figure(rows, {"grid": {"snr_db": [20]}, "title": "Cost $5 to $10"})
    figure.canvas.draw()
    texts = figure.findobj(lambda artist: hasattr(artist, "get_parse_math"))
    shown = {t.get_text().replace(r"\$", "$").strip("\u200b ") for t in texts}
    assert {"_mine", r"$\bm{u}$"} <= shown
    assert figure.get_suptitle().startswith(r"Cost \$5 to \$10")


def test_a_file_name_is_no_emoji(command):
    for name in ("a:fire:b.npy", "[red]c.npy"):
        np.save(name, records([0.0, 0.1], 20, 64))
    said = command("estimate", "a:fire:b.npy", "[red]c.npy", "--order", 1, "--method", "HAF").stdout
    assert "a:fire:b.npy" in said and "[red]c.npy" in said


SPEC = """version = 1
title = "Café"
[signal]
name = "Chirps"
order = 1
samples = 16
[grid]
snr_db = [10]
[[methods]]
name = "HAF"
"""


@pytest.mark.parametrize(
    ("old", "new", "word"),
    [
        ("version = 1", 'version = "1"', "whole number"),
        ("order = 1", "order = 1000000000", "order"),
    ],
)
def test_a_bad_spec_is_refused_at_once(tmp_path, old, new, word):
    (tmp_path / "a.toml").write_text(SPEC.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=word):
        pps.load_study(tmp_path / "a.toml")


def test_a_spec_in_cp1252_is_refused(tmp_path):
    (tmp_path / "a.toml").write_text(SPEC, "cp1252")
    with pytest.raises(ValueError, match="line 2 is not UTF-8"):
        pps.load_study(tmp_path / "a.toml")


def test_the_posterior_bound_of_an_amplitude_is_the_kalman_filters_variance():
    variance = 0.05  # After the first sample, with no prior.
    for _ in range(59):
        variance = 1 / (1 / (variance + 1e-3) + 1 / 0.05)
    chirp, noise = pps.PolynomialPhase([0.0, 0.1]), pps.GaussianNoise(0.1)
    bound = pps.crb(chirp, noise, 60, amplitude_step_variance=1e-3)
    assert bound.amplitude == pytest.approx(variance, rel=1e-6)


@pytest.mark.heavy
def test_in_band_laws_stay_in_the_band_and_are_found_below_the_old_threshold():
    coeffs = np.asarray(pps.random_coeffs(jax.random.key(0), 3, N, "in-band", 256))
    frequency = np.polynomial.polynomial.polyval(np.arange(N), (coeffs[:, 1:] * [1, 2, 3]).T)
    assert np.abs(frequency).max() <= 0.5
    fit = pps.estimate(records(coeffs, -4.5), 3)
    assert np.sum(pps.is_outlier(pps.reduce_coeffs(fit.coeffs - coeffs), N)) <= 2
    fit = pps.estimate(records(coeffs, -8), 3)
    wrong = np.asarray(pps.is_outlier(pps.reduce_coeffs(fit.coeffs - coeffs), N))
    assert np.sum(wrong & np.asarray(fit.ok)) <= 2 < wrong.sum()


@pytest.mark.parametrize(("method", "most"), [(pps.QML(), 1.0), (pps.ProductCPFHAF(), 2.5)])
def test_the_baselines_at_five_decibels(method, most):
    coeffs = np.array([0.1, -0.1, 4e-4, 1e-6])
    fit = pps.estimate(records(coeffs, 5, trials=200), 3, method)
    bound = pps.crb(pps.PolynomialPhase(coeffs), pps.GaussianNoise(10**-0.5), N).coeffs[3]
    assert np.mean((fit.coeffs[:, 3] - coeffs[3]) ** 2) / bound < most * 1.35


def along(rng, laws):
    """A unit signal for each frequency law, from a random phase."""
    return np.exp(2j * np.pi * (np.cumsum(laws, -1) - laws / 2 + rng.random((*laws.shape[:-1], 1))))


@pytest.mark.heavy
def test_weak_vibratos_whose_tracks_change_over_are_not_ok():
    rng, t = np.random.default_rng(0), np.arange(1024) / 1024
    laws = np.array([[0.1], [0.14]]) + 0.04 * np.sin(2 * np.pi * (3 * t + rng.random((40, 1, 1))))
    parts = pps.decompose(0.56 * along(rng, laws).sum(1) + hiss(rng, (40, 1024), 1))
    on_each = np.mean(abs(np.asarray(parts.frequency)[:, :2, None] - laws[:, None]) < 0.012, -1)
    has_changed, ok = np.any(on_each.min(-1) > 0.2, axis=1), np.asarray(parts.ok)
    assert has_changed.sum() >= 5 and np.sum(ok & has_changed) <= 1
    assert np.mean(ok[~has_changed]) > 0.6


@pytest.mark.heavy
def test_a_track_that_changes_over_among_three_lines_is_not_ok():
    rng, t = np.random.default_rng(0), np.arange(2**16) / 2**16
    first, last = rng.uniform(0.06, 0.14, (2, 24, 3, 1))
    laws = first + (last - first) * t + 0.004 * np.sin(2 * np.pi * (t + rng.random(first.shape)))
    y = 0.5 * along(rng, laws).sum(1) + hiss(rng, (24, len(t)), 1)
    line = jax.device_get(pps.track_frequency(y, (0.04, 0.16)))
    errors = abs(line.frequency[:, None] - laws[..., line.sample.astype(int).clip(0, len(t) - 1)])
    has_changed, ok = np.mean(errors > 1e-3, -1).min(1) > 0.1, np.asarray(line.ok)
    assert has_changed.sum() >= 3 and np.sum(ok & has_changed) <= 1 and ok.sum() >= 5


@pytest.mark.heavy
def test_a_fit_of_a_law_that_jumps_is_right_on_its_extent():
    rng, n = np.random.default_rng(0), np.arange(512)
    laws = 0.05 + 4e-4 * n + 0.1 * (n > rng.integers(150, 360, (20, 1)))
    fit = jax.device_get(pps.estimate(along(rng, laws) + hiss(rng, laws.shape, 0.1), 2))
    inside = (n >= fit.extent[:, :1]) & (n < fit.extent[:, 1:])
    errors = fit.coeffs[:, 1:2] + 2 * fit.coeffs[:, 2:] * n - laws
    assert np.mean(fit.ok) > 0.8 and not fit.alone.any()
    astray = np.sum(inside & (abs(errors) > 1e-3), axis=1)[np.asarray(fit.ok)]
    assert np.median(astray) <= 2 and astray.max() <= 5  # By then the laws are half a cycle apart.
