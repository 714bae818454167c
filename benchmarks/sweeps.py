"""The sweep runner's memory, overhead and scaling over workers."""

import itertools
import os
import subprocess
import sys
import tempfile

import jax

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


GROUPS = {"sweep-memory": memory, "sweep-overhead": overhead, "sweep-workers": workers}
