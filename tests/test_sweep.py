import dataclasses
import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import tomli_w
from plain import exact_crb
from scipy import stats

import ppsjax as pps
from ppsjax.plot.study import study_figure
from ppsjax.sweep import ledger, store
from ppsjax.sweep.spec import bundled, describe

FIXTURES = Path(__file__).parent / "fixtures"
SPEC = FIXTURES / "folder-v1" / "study.toml"  # A quick study of a loop, as format 1 stored it.
TRACES = []


def differences(y, order):
    """A user's own method, which fails whenever the first sample's real part is negative."""
    TRACES.append(1)
    frequency = jnp.angle(jnp.vdot(y[:-1], y[1:])) / (2 * np.pi)
    return jnp.where(y[0].real < 0, jnp.nan, jnp.stack([jnp.angle(y[0]) / (2 * np.pi), frequency]))


STUDY = pps.Study(pps.Chirps(1, 16), {"mine": differences}, {"snr_db": [10, 20, 30]}, trials=50)


def table(results):
    return pd.DataFrame(results.rows).drop(columns=["method", "parameter"]).astype(float)


def quietly(study, out=None, **options):
    return pps.run_study(study, out, progress=False, **options)


def test_statistics_against_replayed_trials(tmp_path):
    TRACES.clear()
    results = quietly(STUDY, tmp_path)
    assert len(TRACES) == 1  # One compilation for all the SNRs.
    row = pd.read_csv(tmp_path / "results.csv").query("snr_db == 20 and parameter == 'u1'").iloc[0]
    replays = [STUDY.replay(k, at={"snr_db": 20}) for k in range(50)]
    truth, found = np.array([(trial.truth.coeffs, fit.coeffs) for trial, fit in replays]).swapaxes(
        0, 1
    )
    errors = np.nan_to_num(found[:, 1]) - truth[:, 1]
    assert (row.mse, row.bias) == pytest.approx((np.mean(errors**2), errors.mean()))
    assert row.mse_low < row.mse < row.mse_high and row.worst_trial == np.argmax(errors**2)
    assert row.crb == pytest.approx(exact_crb(1, 16, 20)[1]) and row.trials == 50
    assert 10 < row.outliers == np.isnan(found[:, 1]).sum() == round(50 * row.status_no_signal)
    interval = stats.binomtest(int(row.outliers), 50).proportion_ci(method="wilson")
    assert (row.outlier_low, row.outlier_high) == pytest.approx(interval)
    assert results.thresholds() == [{"method": "mine", "threshold_db": None}]
    assert all(
        (tmp_path / name).exists() for name in ("results.png", "results.pdf", "versions.json")
    )
    np.testing.assert_allclose(table(pps.load_results(tmp_path)), table(results), rtol=1e-8)


def test_a_lone_method_gets_a_line_and_a_bound_for_each_setting():
    grid = {"signal.samples": [16, 32], "snr_db": [10, 20]}
    rows = quietly(dataclasses.replace(STUDY, grid=grid)).headline()
    lines = study_figure(rows, {"grid": grid}).axes[0].lines
    lines = [line for line in lines if line.get_label().startswith(("mine", "CRB"))]
    labels = [line.get_label() for line in lines]
    assert labels == ["mine, samples = 16", "mine, samples = 32", "CRB", "CRB"]
    for line, samples in zip(lines[2:], (16, 32)):
        assert line.get_ydata()[1] == pytest.approx(exact_crb(1, samples, 20)[1])


def test_chunks_other_points_and_other_methods_change_nothing():
    study = pps.load_study(SPEC)
    whole = quietly(study)
    np.testing.assert_allclose(table(quietly(study, chunk=7)), table(whole), rtol=1e-9)
    methods = {"first": pps.PLL(0.1, gain=0.1), **study.methods}
    other = quietly(dataclasses.replace(study, methods=methods, grid={"snr_db": [10.0]}))
    assert other.rows[-1]["mse"] == whole.rows[-1]["mse"] != other.rows[0]["mse"]


def test_a_stored_folder_of_format_1_opens_and_is_reused(tmp_path, monkeypatch):
    folder = shutil.copytree(SPEC.parent, tmp_path / "old")
    stored, launched, compute = pps.load_results(folder), [], ledger.compute
    fresh = quietly(SPEC)
    for row, old in zip(fresh.rows, stored.rows):  # It now allows for outliers that were not seen.
        assert row["mse_high"] >= old["mse_high"]
        old["mse_high"] = row["mse_high"]
    np.testing.assert_allclose(table(fresh), table(stored), rtol=1e-7)
    monkeypatch.setattr(ledger, "compute", lambda *a: launched.append(a[1][:2]) or compute(*a))
    more = quietly(pps.load_study(SPEC, trials=60), folder)
    assert launched == [(0, 20)] * 2 + [(40, 60)] * 2, "one old chunk of each is checked"
    np.testing.assert_allclose(
        table(more), table(quietly(pps.load_study(SPEC, trials=60))), rtol=1e-9
    )
    np.testing.assert_allclose(table(quietly(SPEC, folder)), table(stored), rtol=1e-7)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    quietly(SPEC, tmp_path / "whole", chunk=7)
    calls = iter(range(6))

    def fsync(_):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fsync)
        quietly(SPEC, tmp_path / "cut", chunk=7)
    assert len(list((tmp_path / "cut" / "chunks").iterdir())) == 4
    quietly(SPEC, tmp_path / "cut", chunk=7)
    assert (tmp_path / "cut/results.csv").read_bytes() == (
        tmp_path / "whole/results.csv"
    ).read_bytes()


def sweep_process(folder, trials, chunk, **environment):
    flags = ["--trials", str(trials), "--chunk", str(chunk), "--out", str(folder)]
    # A shell that runs the tests in the background has them, and their children, ignore Ctrl-C.
    program = (
        "import signal, ppsjax.cli.main as main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\nmain.app()"
    )
    command = [sys.executable, "-c", program, "sweep", SPEC, *flags]
    return subprocess.Popen(command, env=os.environ | environment)


def wait_for_chunks(folder, count):
    deadline = time.monotonic() + 120
    while len(list(folder.glob("chunks/[0-9]*"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(("how", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_killed_run_resumes_to_the_same_file(tmp_path, how, code):
    study, process = pps.load_study(SPEC, trials=3000), sweep_process(tmp_path / "cut", 3000, 7)
    wait_for_chunks(tmp_path / "cut", 3)
    process.send_signal(how)
    assert process.wait() == code and not (tmp_path / "cut/results.csv").exists()
    for name in ("cut", "whole"):
        quietly(study, tmp_path / name, chunk=7)
    assert (tmp_path / "cut/results.csv").read_bytes() == (
        tmp_path / "whole/results.csv"
    ).read_bytes()


def test_a_folder_in_use_or_of_another_study_is_left_alone(tmp_path):
    folder = shutil.copytree(SPEC.parent, tmp_path / "old")

    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    before = contents()
    with pytest.raises(ValueError, match=r"different study.*seed"):
        quietly(pps.load_study(SPEC, seed=5), folder)
    assert contents() == before
    with store.claim(folder, describe(pps.load_study(SPEC))):
        before = contents()
        with pytest.raises(ValueError, match="in use"):
            quietly(pps.load_study(SPEC, trials=99), folder)
    assert contents() == before


@pytest.mark.heavy
def test_four_devices_finish_the_weighted_search(tmp_path):
    signal = pps.Chirps(3, 100, "anywhere")
    study = pps.Study(signal, {"default": None}, {"snr_db": [-3]}, trials=64)
    (tmp_path / "weak.toml").write_text(tomli_w.dumps(describe(study)))
    command = [sys.executable, "-m", "ppsjax", "sweep", "weak.toml", "--out", "out"]
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run(command, cwd=tmp_path, env=settings, check=True, timeout=900)
    assert pps.load_results(tmp_path / "out").rows[0]["outliers"] < 32


def test_four_devices_give_the_same_figures(tmp_path):
    assert sweep_process(tmp_path, 40, 7, JAX_NUM_CPU_DEVICES="4").wait() == 0
    np.testing.assert_allclose(table(pps.load_results(tmp_path)), table(quietly(SPEC)), rtol=1e-7)


def test_a_cluster_survives_the_loss_of_a_worker(tmp_path, monkeypatch):
    study, saved, save = pps.load_study(SPEC, trials=300), [], store.save_chunk
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def save_and_kill(*arguments):
            saved.append(save(*arguments))
            if len(saved) == 10:
                os.kill(victim, signal.SIGKILL)

        monkeypatch.setattr(store, "save_chunk", save_and_kill)
        results = quietly(study, tmp_path, chunk=7, cluster=cluster.scheduler_address)
    assert len(saved) == 86 and results.rows == quietly(study, chunk=7).rows


@pytest.mark.filterwarnings("error:the scheduler")
def test_a_scheduler_with_no_workers_says_so():
    study = pps.Study(pps.Chirps(1, 16), {"HAF": pps.HAF()}, {"snr_db": [10]}, trials=4)
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        pytest.raises(UserWarning, match="no workers"),
    ):
        quietly(study, cluster=cluster.scheduler_address)


class Level(pps.AbstractSignal):
    amplitude: float

    def __call__(self, n):
        return self.amplitude * jnp.ones_like(n)


def test_a_users_own_model():
    methods = {"mean": lambda y: Level(y.mean()), "median": lambda y: Level(jnp.median(y))}
    study = pps.Study(pps.CustomSignals(Level(1.0), 51), methods, {"snr_db": [0]}, trials=4000)
    ratios = [row["mse_over_crb"] for row in quietly(study).rows]
    assert ratios == pytest.approx([1, np.pi / 2], rel=0.08)


@pytest.mark.parametrize("name", bundled())
def test_bundled_studies_load_and_survive_a_round_trip(name, tmp_path):
    study = pps.load_study(name)
    store.adopt(tmp_path, describe(study))
    assert describe(pps.load_study(tmp_path / "study.toml")) == describe(study)
    case = study.case(study.points()[-1], list(study.methods)[-1])
    assert jax.eval_shape(case.trials, np.arange(2)).y.shape[-1] == study.signal.samples


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials =", "trails =", "the spec: 'trails'.*'trials'\\?"),
        ("order =", "ordre =", r"\[signal\]: 'ordre'.*'order'\?"),
        ('"slow"', '"slwo"', r"\[signal\]: coeffs.*'slow'\?"),
        ('"LSUEKF"', '"LSUKEF"', r"\[\[methods\]\] 3.*'LSUEKF'\?"),
        ('"LSUEKF"', '"LSUEKF"\nhypothesis = 2', "'hypotheses'\\?"),
        ("snr_db", "snr", "grid: 'snr'.*'snr_db'\\?"),
        ("[grid]", '[grid]\n"signal.samples" = [0]', "samples must be"),
        ("variance = 1.0", "variance = -1.0", r"\[noise\]: variance"),
        ("version = 2", "version = 3", "upgrade"),
        ("seed = 0", "seed = ", "line 5"),
        ('"default"', '"Viterbi"\nstep_variance = 0.1', "method 'Viterbi'"),
    ],
)
def test_a_mistake_names_its_place_before_any_work(tmp_path, old, new, message):
    (tmp_path / "a.toml").write_text(bundled()["quickstart"].replace(old, new))
    with pytest.raises(ValueError, match=message):
        quietly(tmp_path / "a.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()
