"""Compile times, `vmap`, growth with size, the cost of gradients, and the command line's start."""

import functools
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

from ppsjax.sweep.examples import case

from .common import build, chirps, in_fresh_process, report, seconds

FIRST_CALLS = ("default", "LSUEKF", "Viterbi", "decompose", "track_image", "track_frequency")


def compiling(seed):
    """Each first call is made in a new process: with an empty cache, and then with that one's."""
    cases = {name: f"function, y = case({name!r}, 1)" for name in FIRST_CALLS}
    pulse = "y = np.random.normal(np.hanning(1500) * np.cos(5e-4 * np.arange(1500) ** 2 + 1), 0.1)"
    cases["a tapered pulse"] = f"{pulse}\nfunction = lambda y: pps.estimate(y, 2)"
    for name, setting in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            for kept in ("an empty cache", "kept code"):
                taken, _ = in_fresh_process(f"""
import os
os.environ["PPSJAX_CACHE"] = {folder!r}
from ppsjax.sweep.examples import case
{setting}
begun = time.perf_counter()
jax.block_until_ready(function(y))
print(time.perf_counter() - begun)""")
                report(f"{name}, with {kept}: seconds", taken)


def waiting(seed):
    first, ten, _ = in_fresh_process("""
import os
os.environ["PPSJAX_CACHE"] = "off"
times = []
for length in range(1100, 2001, 100):
    y = np.exp(2j * np.pi * (0.1 * np.arange(length) + 1e-5 * np.arange(length) ** 2))
    y += 0.1 * np.random.default_rng(length).normal(size=(length, 2)) @ [1, 1j]
    begun = time.perf_counter()
    pps.estimate(y, 2)
    times.append(time.perf_counter() - begun)
print(times[0], sum(times))""")
    report("the default's first call, 1,100 samples: seconds", first)
    report("ten lengths, over that", ten / first, high=3)


def growth(seed):
    for name in ("default", "LSUEKF", "PUKF", "ArrayEKF", "Viterbi"):
        trials = 128 if name in ("PUKF", "ArrayEKF") else 1024
        function, y = case(name, trials, seed)
        programs = [build(function, y), build(jax.vmap(function), y)]
        programs += [
            build(*case(name, 10 * trials, seed)),
            build(*case(name, trials, seed, stretch=10)),
        ]
        batch, mapped, wider, longer = seconds(*programs, repeats=2)
        report(f"{name}: vmap over the batched call", mapped / batch, high=2)
        report(f"{name}: ten times the trials", wider / batch, high=15)
        report(f"{name}: ten times the samples", longer / batch, high=15)


def gradients(seed):
    for name in (
        "default",
        "LSU",
        "LSUEKF",
        "HAF",
        "PUKF",
        "array default",
        "ArrayEKF",
        "PhaseSmoother",
    ):
        function, y = case(
            name, 256 if name in ("PUKF", "array default", "ArrayEKF") else 2048, seed
        )

        def loss(y, function=function):
            result = function(y)
            return (result.coeffs if hasattr(result, "coeffs") else result.phase).sum()

        value, both = seconds(build(loss, y), build(jax.value_and_grad(loss), y), repeats=3)
        report(f"{name}: value and gradient over the value", both / value, high=4)


def from_torch(seed):
    """It needs the extra `torch`."""
    import torch

    from ppsjax.torch import wrap

    for name in ("LSUEKF", "PhaseSmoother"):
        function, y = case(name, 2048, seed)
        tensor = torch.tensor(np.asarray(y), requires_grad=True)
        wrapped = functools.partial(wrap(function), tensor)
        plain, bridged = seconds(build(function, y), wrapped, repeats=15)
        report(f"{name}: through PyTorch, over the jitted call", bridged / plain, high=1.2)


def command_line(seed):
    with tempfile.TemporaryDirectory() as folder:

        def wall(*arguments):
            start, settings = time.perf_counter(), os.environ | {"PPSJAX_CACHE": folder}
            subprocess.run(
                [sys.executable, "-m", "ppsjax", *arguments],
                cwd=folder,
                env=settings,
                check=True,
                capture_output=True,
            )
            return time.perf_counter() - start

        np.save(f"{folder}/a.npy", chirps(seed, 2, 4096, 10, None, "slow")[0])
        report("ppsjax --help: seconds", wall("--help"), high=1)
        report("ppsjax estimate, first run: seconds", wall("estimate", "a.npy", "--order", "2"))
        report(
            "ppsjax estimate, second run: seconds",
            wall("estimate", "a.npy", "--order", "2"),
            high=3,
        )
        report("ppsjax sweep quickstart: seconds", wall("sweep", "quickstart"), high=120)


def direct(seed):
    """A direct call beside the same call in a plain `jax.jit`, for few records and for many."""
    for name in ("Viterbi", "PLL", "PhaseSmoother", "LSUEKF", "HAF", "PUKF", "default"):
        for trials in (64, 4096):
            function, y = case(name, trials, seed)
            program = build(function, y)
            ours, jitted = seconds(program._replace(compiled=function), program, repeats=15)
            what = f"{name}, {trials} records: {ours / trials * 1e6:.3g} µs each, over jit's time"
            report(what, ours / jitted, high=1)


GROUPS = {
    "direct": direct,
    "compiling": compiling,
    "waiting": waiting,
    "growth": growth,
    "gradients": gradients,
    "torch": from_torch,
    "cli": command_line,
}
