"""The sweep runner's memory, overhead and scaling over workers."""

import dataclasses
import itertools
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

import ppsjax as pps

from .common import build, in_fresh_process, report, seconds


def study(trials, seed):
    signal = pps.Chirps(3, 199, "anywhere")
    return pps.Study(signal, {"LSUEKF": pps.LSUEKF()}, {"snr_db": [10]}, trials=trials, seed=seed)


def memory(seed):
    program = "from benchmarks.sweeps import study\npps.run_study(study(%d, %d), progress=False)"
    small, large = (in_fresh_process(program % (trials, seed))[0] for trials in (10**5, 10**6))
    report("a million LSU-EKF trials: peak memory, GB", large, high=1.5)
    report("  over that of 100,000", large / small, high=1.1)


def overhead(seed):
    trials, chunk, noise = 160_000, 4000, pps.GaussianNoise(0.1)

    def bare(key):
        coeffs = pps.random_coeffs(key, 3, 199, "anywhere", chunk)
        y = pps.simulate(jax.random.fold_in(key, 1), pps.PolynomialPhase(coeffs), noise, 199)
        fit = pps.estimate(y, 3, pps.LSUEKF())
        return fit.coeffs - coeffs, fit.amplitude, fit.status

    keys = jax.random.split(jax.random.key(seed), trials // chunk)
    program, runs = build(bare, keys[0]), itertools.count()
    with tempfile.TemporaryDirectory() as folder:
        loop, sweep = seconds(
            lambda: [jax.block_until_ready(program.compiled(key)) for key in keys],
            lambda: pps.run_study(
                study(trials, seed), f"{folder}/{next(runs)}", chunk=chunk, progress=False
            ),
            repeats=3,
        )
    report("a sweep, with its files and figures, over the bare loop", sweep / loop, high=1.15)


def workers(seed):
    """Each worker is pinned to one core, which needs Linux."""
    import distributed

    times, processes, cores = [], [], sorted(os.sched_getaffinity(0))[:2]
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        client = cluster.get_client()
        try:
            for core in cores:
                worker = [
                    sys.executable,
                    "-m",
                    "distributed.cli.dask_worker",
                    cluster.scheduler_address,
                ]
                flags = ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
                processes.append(
                    subprocess.Popen(
                        ["taskset", "-c", str(core), *worker, *flags], stderr=subprocess.DEVNULL
                    )
                )
                client.wait_for_workers(len(processes), timeout=60)
                job = study(80_000, seed)
                times += seconds(
                    lambda job=job: pps.run_study(job, chunk=2000, cluster=client, progress=False),
                    repeats=3,
                )
        finally:
            for process in processes:
                process.terminate()
    report("two single-core workers over one", times[0] / times[1], low=1.7)


TONE = pps.Study(pps.Chirps(1, 64, "anywhere"), {"ML": None}, {"snr_db": [-15, 15]}, trials=10**6)


def top_rows(study, **changes):
    """Each SNR has trials of its own, so the intervals are tested independently."""
    study = dataclasses.replace(study, shortcuts=False, **changes)
    return pps.run_study(study, progress=False).headline()


def tolerance(seed):
    """Whether the intervals cover, from below a tone's threshold to far above it. The truth is a
    long run's, with rare outliers added from their rate on 63 other frequencies."""
    snrs, runs = np.array([-8, -6, -4, -3, -2, 0, 10]), 12
    grid = {"snr_db": snrs.tolist()}
    long = top_rows(TONE, grid=grid, trials=200_000, seed=seed + runs)
    rates = 63 * np.exp(-32 * 10 ** (snrs / 10))
    truth = [
        row["mse"] if row["outliers"] > 100 else row["inlier_mse"] + rate / 12
        for row, rate in zip(long, rates)
    ]
    rows = [
        top_rows(TONE, grid=grid, trials=24_576, tolerance=0.1, seed=seed + k) for k in range(runs)
    ]
    for snr, true, found in zip(snrs, truth, zip(*rows)):
        settled = np.mean([row["stopped"] == "tolerance" for row in found])
        what = (
            f"{snr} dB: {np.median([r['trials'] for r in found]):.0f} trials, {settled:.0%} settled"
        )
        report(
            f"{what}; covered", np.mean([r["mse_low"] < true < r["mse_high"] for r in found]), 0.8
        )


def thresholds(seed):
    """Beside a grid in steps of 0.5 dB, with the trials at each point that place the threshold's
    rate as well: 30 outliers. Any coarser, and it would not give ±0.25 dB."""
    study = dataclasses.replace(TONE, seed=seed)
    pps.locate_thresholds(study, tolerance_db=5, progress=False)
    top_rows(study, trials=30_000)
    began = time.perf_counter()
    (row,) = pps.locate_thresholds(study, progress=False)
    middle = time.perf_counter()
    top_rows(study, grid={"snr_db": np.arange(-15, 15.1, 0.5).tolist()}, trials=30_000)
    report(
        f"a tone's threshold, {row['low_db']} to {row['high_db']} dB: trials",
        row["trials"],
        high=8e4,
    )
    report("  time over the grid's", (middle - began) / (time.perf_counter() - middle), high=0.1)


def float32(seed):
    """The SNR up to which 32-bit trials of a slow chirp stay at the bound."""
    for order, samples in ((2, 1000), (3, 199), (2, 16_000)):
        grid = {"snr_db": list(range(0, 130, 10))}
        study = pps.Study(pps.Chirps(order, samples), {"ML": None}, grid, trials=256, float32=True)
        rows = [row for row in top_rows(study, seed=seed) if row["snr_db"]]
        good = itertools.takewhile(lambda row: row["mse_over_crb"] < 1.35, rows)
        most = max((row["snr_db"] for row in good), default=np.nan)
        report(f"order {order}, {samples} samples: at the bound up to, dB", most)


GROUPS = {
    "tolerance": tolerance,
    "thresholds": thresholds,
    "float32": float32,
    "sweep-memory": memory,
    "sweep-overhead": overhead,
    "sweep-workers": workers,
}
