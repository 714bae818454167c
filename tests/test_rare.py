"""Rare outliers against closed forms, and what is said when they cannot be found."""

import dataclasses
import json
import shutil
from pathlib import Path

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppsjax as pps
from ppsjax.sweep.rare import archive, moves, rates
from ppsjax.sweep.rare.ladder import Ladder, Rung

STORED = Path(__file__).parent / "fixtures" / "folder-v1-rare"
SAMPLES, MISS = 16, 1e3
LEVEL = {"threshold": 0.0}


class Offset(pps.AbstractSignal):
    value: float = 1.0

    def __call__(self, n):
        return self.value * jnp.ones_like(n)


class Laplace(pps.AbstractNoise):
    width: float

    def log_prob(self, w):
        return -jnp.abs(w) / self.width - jnp.log(2 * self.width)

    def sample(self, key, shape, dtype):
        return self.width * jax.random.laplace(key, shape)

    @property
    def power(self):
        return 2 * self.width**2


def failing_if(condition):
    """A method that is exactly right, unless the record meets the condition."""
    return lambda y: Offset(1 + MISS * condition(y).astype(float))


BY_THE_MEAN = failing_if(lambda y: y.mean() < 0)


def curve(method, snrs, noise=None, trials=10**6, out=None, **options):
    signal, noise = pps.CustomSignals(Offset(), SAMPLES), noise or pps.GaussianNoise(1.0)
    study = pps.Study(signal, {"mine": method}, {"snr_db": snrs}, noise, trials=trials)
    return pps.rare_events(study, out, progress=False, **options)


def amplitude(snr_db):
    return 10 ** (snr_db / 20)


def assert_found(row, true):
    """Within twice its interval's reach, which is under 30%."""
    reach = row["rate_high"] / row["rate"]
    assert row["stopped"] == "tolerance" and reach <= 1.3
    assert row["rate"] / reach**2 < true < row["rate"] * reach**2


def test_gaussian_tails_are_counted_where_they_can_be_and_split_elsewhere():
    rows = curve(BY_THE_MEAN, [-6, 0, 3.5, 20])
    assert [row["by"] for row in rows] == ["counting"] + ["splitting"] * 3
    for row in rows[:3]:
        assert_found(row, stats.norm.sf(4 * amplitude(row["snr_db"])))
        assert row["mse"] == pytest.approx(row["rate"] * MISS**2)
    assert rows[3]["stopped"] == "too rare" and rows[3]["rate"] == 0 < rows[2]["rate"] < 2e-9
    assert rows[3]["rate_high"] < 1e-15 and rows[0]["trials"] <= 10**6


def in_impulses(level):
    impulses = np.arange(SAMPLES + 1)
    deviation = np.sqrt(0.5 * (SAMPLES - impulses) + 10.5 * impulses) / SAMPLES
    return stats.binom.pmf(impulses, SAMPLES, 0.05) @ stats.norm.sf(level / deviation)


def in_colour(level):
    lags = np.subtract.outer(np.arange(SAMPLES), np.arange(SAMPLES))
    return stats.norm.sf(level / np.sqrt(np.mean(0.7 ** abs(lags))))


def in_laplace(level):
    """A sum of Laplace draws is Gaussian, with a variance that has a gamma distribution."""
    return stats.gamma(SAMPLES).expect(
        lambda variance: stats.norm.sf(level * SAMPLES / np.sqrt(variance)), epsabs=0
    )


@pytest.mark.parametrize(
    ("noise", "snr_db", "law"),
    [
        (pps.ImpulsiveNoise(0.05, 0.5, 10.5), 7, in_impulses),
        (pps.ColouredNoise([0.7], 1.0), 9, in_colour),
        (Laplace(0.5**0.5), 4, in_laplace),
    ],
)
def test_other_noises(noise, snr_db, law):
    (row,) = curve(BY_THE_MEAN, [snr_db], noise)
    assert law(amplitude(snr_db)) < 1e-6
    assert_found(row, law(amplitude(snr_db)))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("noise", [pps.ImpulsiveNoise(0.2, 0.1, 9.0), pps.GaussianNoise(2.0)])
def test_moves_keep_the_noise_as_it_is(noise, dtype):
    keys = jax.random.split(jax.random.key(0), 22)
    first = w = noise.sample(keys[0], (20_000,), dtype)
    with jax.numpy_dtype_promotion("standard"):
        for key in keys[2:]:
            w = moves.moved(key, w, noise, jnp.array(0.4))
    assert stats.ks_2samp(abs(w), abs(noise.sample(keys[1], w.shape, dtype))).pvalue > 1e-3
    assert np.mean(np.asarray(w == first)) < 1e-3


def test_failures_above_need_not_be_among_those_below():
    """The mean must lie in a window, which the signal carries along."""
    (row,) = curve(failing_if(lambda y: (y.mean() < 0) & (y.mean() > -0.1)), [0], trials=3 * 10**6)
    true = stats.norm.sf(4) - stats.norm.sf(4.4)
    assert row["rate_low"] < true < row["rate_high"] and 0.5 < row["rate"] / true < 2


def test_one_kind_of_failure_gives_way_to_another():
    """The first kind has eight ways to happen. The second has one, whose chance falls slower."""

    def condition(y):
        return jnp.any(y.reshape(8, 2).mean(axis=1) < -1.5) | (y.mean() < 0.25)

    def kinds(snr_db):
        level = amplitude(snr_db)
        return 8 * stats.norm.sf(2.5 * 2**0.5 * level), stats.norm.sf(3 * level)

    (row,) = curve(failing_if(condition), [5.5])
    assert np.divide(*kinds(-2)) > 2 and np.divide(*kinds(5.5)) < 0.03
    assert_found(row, sum(kinds(5.5)))


def test_a_failure_that_does_not_fade_is_counted():
    def condition(y):
        ripple = y - y.mean()
        return (y.mean() < 0) | (ripple[0] > 2.6 * ripple.std())

    (row,) = curve(failing_if(condition), [20])
    w = np.random.default_rng(0).normal(size=(10**6, SAMPLES))
    assert_found(row, np.mean(w[:, 0] - w.mean(axis=1) > 2.6 * w.std(axis=1)))


def test_a_floor_that_some_points_meet_is_believed_at_all_of_them():
    """The second kind has nothing to do with the first, and no small move keeps it."""
    method = failing_if(lambda y: (y.mean() < 0) | (jnp.sum(y * 1e6) % 1 < 5e-4))
    for row in curve(method, [3, 4, 5, 6, 7, 8]):
        assert row["rate_high"] > 4e-4 and row["rate"] > 1e-4


def test_huge_errors_give_finite_figures():
    (row,) = curve(lambda y: Offset(jnp.where(y.mean() < 0, 1e200, 1.0)), [-6])
    assert 1e30 < row["mse"] < row["mse_high"] < np.inf


def test_the_ceiling_holds_and_the_row_says_so():
    (row,) = curve(BY_THE_MEAN, [3.5], trials=150_000)
    assert row["stopped"] == "trials" and row["trials"] <= 150_000
    assert row["rate_low"] == 0 and stats.norm.sf(4 * amplitude(3.5)) < row["rate_high"] < 1e-3
    assert row["mse_high"] == pytest.approx(row["rate_high"] * MISS**2)


def test_failures_that_no_move_keeps_give_no_narrow_interval():
    """Whether a trial fails hangs on far digits of its samples, so no move is ever small."""
    chaotic = failing_if(lambda y: jnp.sum(y * 1e6) % 1 < jnp.exp(-2 / y.var()))
    (row,) = curve(chaotic, [12], trials=200_000)
    assert row["stopped"] in ("moves stalled", "trials") and row["rate_low"] == 0


def test_populations_that_disagree_give_a_wide_interval():
    def estimate(values, *others):
        ladders = [Ladder([Rung(0.0, x, 0.1, [1.0], 0.0, 0, 0)], "top", 0) for x in values]
        return rates.split([*ladders, *others], 0.0, rates.Wanted(False, 0, 1.0))

    assert estimate([1e-9] * 8).doubt is None and estimate([1e-9] * 8).rate.high > 1.2e-9
    found = estimate([1e-9] * 7 + [1e-6])
    assert found.doubt == "populations disagree"
    assert found.rate.low <= 1e-9 and found.rate.high > 1e-6
    slow = Ladder([Rung(-0.1, 1e-5, 0.1, [1.0], 0.0, 0, 0)], "trials", 0)
    found = estimate([1e-9] * 8, slow)
    assert (
        found.doubt == "trials"
        and found.rate.middle == pytest.approx(1e-9)
        and found.rate.high > 1e-5
    )
    stalled = rates.split([Ladder([], "stalled", 0)] * 8, 0.0, rates.Wanted(False, 0, 1.0))
    assert (stalled.doubt, stalled.rate) == ("moves stalled", (0, 0, 1))


def test_wrong_and_ok_against_a_count_and_the_failing_records(tmp_path):
    tones = pps.Study(pps.Chirps(1, 32, "anywhere"), {"HAF": pps.HAF()}, {"snr_db": [-9, -4]})
    study = dataclasses.replace(tones, trials=10**6)
    rows = pps.rare_events(study, tmp_path, event="wrong_ok", failures=5, progress=False)
    plain = pps.run_study(dataclasses.replace(study, grid={"snr_db": [-4]}), progress=False)
    count = plain.rows[-1]["wrong_ok"]
    assert rows[1]["by"] == "splitting" and count > 10
    assert abs(rows[1]["rate"] * 10**6 - count) < 4 * count**0.5 + 0.3 * count

    for number, row in enumerate(rows):
        saved = np.load(tmp_path / f"failures/wrong_ok-{number}-0.npz")
        assert np.array_equal(saved["y"], row["failures"].y) and saved["snr_db"] == row["snr_db"]
        fit = pps.estimate(saved["y"], 1, pps.HAF())
        assert 0 < len(np.unique(saved["y"], axis=0)) == len(saved["y"]) <= 5
        assert fit.ok.all() and pps.is_outlier(fit.coeffs - saved["truth.coeffs"], 32).all()


def test_false_peaks_give_way_to_twins():
    """The method picks the likeliest of the truth, its two twins, and many chirps far from it."""
    far = pps.random_coeffs(jax.random.key(0), 2, 32, "anywhere", 1500)
    far = far[abs(pps.PolynomialPhase(far)(np.arange(32)).mean(axis=1)) < 0.35]
    bank = jnp.vstack([np.outer([0, 1, -1], [1 / 8, 0, -1 / 4]), far])
    waves = pps.PolynomialPhase(bank)(np.arange(32))
    likeliest = {"ML": lambda y, order: bank[jnp.argmax((waves.conj() @ y).real)]}
    study = pps.Study(pps.Chirps(2, 32, [0, 0, 0]), likeliest, {"snr_db": [-4, 5]}, trials=10**6)
    early, late = pps.rare_events(study, progress=False)
    assert early["rate"] > 1.8 * pps.twin_floor(2, 32, -4)
    assert_found(late, float(pps.twin_floor(2, 32, 5)))


@pytest.mark.heavy
def test_an_array_against_a_count():
    signal = pps.ArrayChirps([0.1, 0.2], 20.0, 3, 16, 2000.0)
    study = pps.Study(signal, {"ML": None}, {"snr_db": [-2]}, trials=200_000)
    (row,) = pps.rare_events(study, progress=False)
    count = pps.run_study(dataclasses.replace(study, trials=100_000), progress=False).rows[-1]
    assert row["by"] == "splitting" and row["parameter"] == "direction"
    assert row["rate_low"] < count["outlier_high"] and count["outlier_low"] < row["rate_high"]


def test_a_stored_folder_needs_no_more_work_and_a_damaged_file_is_run_again(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED, tmp_path / "old")
    stored = pd.read_csv(folder / "outlier.csv")
    damaged = next(folder.glob("rare/outlier/*population-3-*"))
    damaged.write_text("{")
    launched, result_of = [], archive.result_of
    monkeypatch.setattr(archive, "result_of", lambda t: launched.append(t.job) or result_of(t))
    rows = pd.DataFrame(pps.rare_events(folder / "study.toml", folder, progress=False))
    assert (
        3 in (again := [job.number for job in launched if hasattr(job, "number")])
        and len(again) <= 3
    )
    assert np.allclose(rows[["rate", "mse_high"]], stored[["rate", "mse_high"]], 1e-6, 0)

    damaged.write_text(json.dumps({"version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        pps.rare_events(folder / "study.toml", folder, progress=False)


def test_a_killed_run_resumes_and_changed_code_is_refused(tmp_path, monkeypatch):
    method = failing_if(lambda y: y.mean() < LEVEL["threshold"])
    save = archive.Archive._save

    def save_and_die(self, task, result):
        save(self, task, result)
        if getattr(task.job, "number", 0) == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(archive.Archive, "_save", save_and_die)
        curve(method, [0], out=tmp_path)
    assert len(list(tmp_path.glob("rare/outlier/*population*"))) == 5
    assert curve(method, [0], out=tmp_path) == curve(method, [0])

    files = {path: path.read_bytes() for path in tmp_path.rglob("*.json")}
    monkeypatch.setitem(LEVEL, "threshold", 0.05)
    with pytest.raises(ValueError, match="your own code"):
        curve(method, [0], out=tmp_path)
    assert files == {path: path.read_bytes() for path in tmp_path.rglob("*.json")}


def test_a_cluster_gives_the_same_rows():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "memory_limit": 0}
    study = pps.load_study(STORED / "study.toml")
    with (
        distributed.LocalCluster(n_workers=3, processes=False, **options) as cluster,
        cluster.get_client() as client,
    ):
        shared = pps.rare_events(study, cluster=client, progress=False)
    assert shared == pps.rare_events(study, progress=False)


class Echoing(Laplace):
    white = False


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"signal": pps.PhaseScans(20), "methods": {"PLL": pps.PLL(0.1)}}, {}, "phase of a scan"),
        ({"signal": pps.Chirps(1, 32, amplitude_step_variance=0.1)}, {}, "random walk"),
        ({"noise": Echoing(1.0)}, {}, "cannot move Echoing"),
        ({"noise": pps.ColouredNoise([0.5], 1.0)}, {}, "only white noise"),
        ({"trials": 1000}, {}, "ceiling for a whole curve"),
        ({}, {"event": "slip"}, "wrong_ok"),
        ({}, {"tolerance": 30}, "a share"),
        ({}, {"failures": 1000}, "failures"),
    ],
)
def test_refusals(changes, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        pps.rare_events(pps.load_study(STORED / "study.toml", **changes), tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_the_command_line_shares_a_folder_with_an_ordinary_sweep(command):
    spec = STORED / "study.toml"
    said = command("sweep", spec, "--trials", 300, "--out", "a").stdout
    assert "unseen outliers could dominate" in said
    said = command("sweep", spec, "--rare", "--failures", 2, "--out", "a").stdout
    assert "splitting" in said and "tolerance" in said
    assert {"results.csv", "outlier.csv", "outlier.png"} <= {p.name for p in Path("a").iterdir()}
    assert len(list(Path("a/failures").iterdir())) == 2
    assert "go with --rare" in command("sweep", spec, "--event", "wrong_ok").stderr
