"""Sweeps that choose their own trials: tolerances and thresholds."""

import dataclasses
import shutil
from pathlib import Path

import distributed
import numpy as np
import pytest
from plain import exact_crb

import ppsjax as pps
from ppsjax.sweep import ledger, store
from ppsjax.sweep.outliers import OutlierCurve
from ppsjax.sweep.statistics import Totals
from ppsjax.sweep.thresholds import _located

STORED = Path(__file__).parent / "fixtures" / "folder-v1-probes"
TONE = pps.Study(pps.Chirps(1, 64, "anywhere"), {"ML": None}, {"snr_db": [-15, 15]}, trials=10**6)


def frequency_rows(study, out=None, **changes):
    rows = pps.run_study(dataclasses.replace(study, **changes), out, progress=False).rows
    return [row for row in rows if row["parameter"] == "u1"]


def test_a_point_stops_at_its_tolerance_but_not_before_its_outliers_are_ruled_out():
    rare, clear = frequency_rows(TONE, grid={"snr_db": [-3, 10]}, tolerance=0.05, trials=12_000)
    assert clear["stopped"] == "tolerance" and clear["trials"] <= 6144
    assert clear["mse_low"] < exact_crb(1, 64, 10)[1] < clear["mse_high"] <= 1.05 * clear["mse"]
    # At −3 dB about 7 trials in a million are outliers, each with a square of 1/12.
    assert rare["stopped"] == "trials" and rare["trials"] == 12_000
    assert rare["mse_high"] > rare["inlier_mse"] + 7e-6 / 12


def test_a_tones_threshold():
    (row,) = pps.locate_thresholds(TONE, progress=False)
    assert row["low_db"] < -4.7 < row["high_db"] < row["low_db"] + 0.5
    assert row["trials"] <= 80_000 and row["stopped"] == "tolerance"


@pytest.mark.parametrize(
    ("ends", "stopped"), [([5, 15], "below the range"), ([-15, -9], "above the range")]
)
def test_a_threshold_outside_the_range_is_said_to_be(ends, stopped):
    (row,) = pps.locate_thresholds(dataclasses.replace(TONE, grid={"snr_db": ends}), progress=False)
    assert (row["stopped"], row["threshold_db"]) == (stopped, None) and row["trials"] < 20_000


def test_the_interval_holds_on_a_curve_of_another_shape():
    rng = np.random.default_rng(0)

    def covers():
        curve = OutlierCurve(probes := {}, -5, 10)
        while not probes or _located(curve, 0.5)["stopped"] == "trials":
            snr_db, count = curve.next_probe()
            done = probes.get(snr_db, Totals(0, {"outliers": 0}))
            more = rng.binomial(count - done.trials, 1 / (1 + np.exp(0.8 * (snr_db + 3))))
            probes[snr_db] = Totals(count, {"outliers": done.outliers + more})
            curve = OutlierCurve(probes, -5, 10)
        return curve.threshold(0.025) < np.log(999) / 0.8 - 3 < curve.threshold(0.975)

    assert sum(covers() for _ in range(20)) >= 16


def test_stored_probes_are_reused_and_a_damaged_one_is_run_again(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED, tmp_path / "old")
    stored = pps.load_results(folder).rows
    (folder / "probes/0-0-256-512_-0.25.json").write_text("{")
    launched, compute = [], ledger.compute
    monkeypatch.setattr(ledger, "compute", lambda *a: launched.append(a[1]) or compute(*a))
    rows = pps.run_study(folder / "study.toml", folder, progress=False).rows
    series = store.stored_jobs(folder)
    assert len(launched) == len(series) + 1, "one chunk of each series is checked"
    for row, old in zip(rows, stored, strict=True):
        assert (row["trials"], row["stopped"]) == (old["trials"], old["stopped"])
        assert row["mse"] == pytest.approx(old["mse"], rel=1e-7)
        assert old["mse_high"] * (1 - 1e-7) < row["mse_high"] < old["mse_high"] * 1.02


def test_a_cluster_gives_the_same_answers():
    study = pps.load_study(STORED / "study.toml")
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
        "processes": False,
        "memory_limit": 0,  # Or the workers pause for good, at the memory of all earlier tests.
    }
    with (
        distributed.LocalCluster(n_workers=3, **options) as cluster,
        cluster.get_client() as client,
    ):
        assert (
            pps.run_study(study, cluster=client, progress=False).rows
            == pps.run_study(study, progress=False).rows
        )
        assert pps.locate_thresholds(study, cluster=client, progress=False) == (
            pps.locate_thresholds(study, progress=False)
        )


def test_the_command_line(command):
    spec = STORED / "study.toml"
    assert "MSE/CRB" in command("sweep", spec, "--tolerance", 0.2, "--out", "a").stdout
    assert "threshold_db" in command("sweep", spec, "--thresholds", "--out", "a").stdout
    assert Path("a/located.csv").exists() and Path("a/results.csv").exists()
    assert "tolerance" in command("sweep", spec, "--tolerance", 5).stderr


def test_32_bit_trials_reach_the_bound_until_rounding_shows():
    low, high = frequency_rows(TONE, grid={"snr_db": [10, 150]}, trials=2000, float32=True)
    assert low["mse_over_crb"] == pytest.approx(1, abs=0.1) and high["mse_over_crb"] > 10
