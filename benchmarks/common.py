"""Reporting, timing and simulation for the benchmarks."""

import math
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax

import ppsjax as pps

MISSED = []


def report(what, value, low=-math.inf, high=math.inf):
    """Print a figure, beside its target if it has one."""
    target = " and ".join(
        f"{sign} {limit:g}" for sign, limit in (("≥", low), ("≤", high)) if math.isfinite(limit)
    )
    met = low <= value <= high
    verdict = f"target {target}: {'met' if met else 'MISSED'}" if target else ""
    print(f"{what:<72} {float(value):>10.4g}  {verdict}", flush=True)
    if target and not met:
        MISSED.append(f"{what}: {float(value):.4g}, target {target}")


def recordings_folder():
    """Where the public recordings are, or None."""
    folder = os.environ.get("PPSJAX_RECORDINGS")
    if not folder:
        print("skipped: PPSJAX_RECORDINGS does not name the folder of public recordings")
    return folder and Path(folder)


def study_rows(signal, method, snrs, trials, seed, shortcuts=False, **options):
    """Without shortcuts, the worst of a row of SNRs is the worst of independent figures."""
    options["shortcuts"] = shortcuts
    study = pps.Study(signal, {"": method}, {"snr_db": snrs}, trials=trials, seed=seed, **options)
    return pps.run_study(study, progress=False).rows


def chirps(seed, order, length, snr_db, trials, region="anywhere"):
    """Records and their coefficients."""
    shape, noise = jax.random.split(jax.random.key(seed))
    coeffs = pps.random_coeffs(shape, order, length, region, trials)
    hiss = pps.GaussianNoise(10 ** (-snr_db / 10))
    return pps.simulate(noise, pps.PolynomialPhase(coeffs), hiss, length), coeffs


class Program(NamedTuple):
    """A compiled function with its arguments."""

    compiled: object
    arguments: tuple
    compile_seconds: float

    def __call__(self):
        return jax.block_until_ready(self.compiled(*self.arguments))

    @property
    def megabytes(self):
        memory = self.compiled.memory_analysis()
        return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def build(function, *arguments):
    """Trace and compile, timing both together."""
    arguments, start = jax.device_put(arguments), time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    return Program(compiled, arguments, time.perf_counter() - start)


def seconds(*programs, repeats=7):
    """Warm medians. The programs take turns, so a machine's drift falls on all alike."""
    times = [[] for _ in programs]
    for _ in range(repeats + 1):
        for program, taken in zip(programs, times):
            start = time.perf_counter()
            program()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken[1:]) for taken in times]


def in_fresh_process(program):
    """Run Python code with x64 on. Returns the numbers it prints, then its peak memory in GB."""
    whole = (
        "import jax, time, numpy as np, ppsjax as pps\n"
        f"jax.config.update('jax_enable_x64', True)\n{program}\n"
        "print(int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1e6)"
    )
    output = subprocess.run([sys.executable, "-c", whole], check=True, stdout=subprocess.PIPE)
    return [float(word) for word in output.stdout.split()]
