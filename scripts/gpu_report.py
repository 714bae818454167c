"""Compile methods and bundled studies for an H100 that is not there, and report what each would ask
of it. Nothing is run, so nothing is timed. It exits with 1 if a program would not fit in the card,
scatters serially, or holds a constant of its batch's size.

It needs JAX's CUDA plugin and the CUDA compiler: see `.ci/run`. From the checkout:

    python -m scripts.gpu_report                    # Every method and study, for 8, 24 and 80 GB.
    python -m scripts.gpu_report LSUEKF quickstart --cards 24
"""

import argparse
import math
import os
import re
import sys
import time
from collections import Counter

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # Or XLA keeps saying that there is no GPU.

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies

import ppsjax as pps
from ppsjax.runtime.batching import width_for
from ppsjax.runtime.devices import room_in
from ppsjax.runtime.tracing import ROOM
from ppsjax.sweep import chunks, examples
from ppsjax.sweep.spec import bundled

CARDS = (8, 24, 80)
JAXS_SHARE = 0.75  # Of a card's memory.
TRIALS = 10**7  # Of a study: enough that the card limits its chunks.
LARGEST_CONSTANT = 2**18  # Elements. The largest table that a method needs is smaller.
H100 = """
platform_name: "CUDA"  device_description_str: "H100"  dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 }  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84978434048  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
KERNELS = {"fusion", "custom-call", "sort", "fft", "copy", "triangular-solve", "cholesky"}


def tally(hlo):
    """The launches in a compiled program, and its serial scatters. A loop whose length depends on
    the data counts one turn, and a branch counts its longest arm."""
    computations, lines = {}, []
    for line in hlo.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            lines = computations["main" if line.startswith("ENTRY") else line.split()[0]] = []
        lines.append(line)

    def of(name):
        total = Counter()
        for line in computations[name][1:]:
            found = re.search(r" ([a-z-]+)\(", line)
            operation = found[1] if found else ""
            inner = [of(x) for x in called(line)] if operation not in KERNELS else []
            turns = re.search(r'trip_count":\{"n":"(\d+)', line) if operation == "while" else None
            longest = max(inner, key=lambda arm: arm["launches"], default=Counter())
            total["launches"] += longest["launches"] * int(turns[1] if turns else 1)
            total["launches"] += operation in KERNELS
            total["serial"] += sum(arm["serial"] for arm in inner)
            total["serial"] += operation == "while" and bool(re.search(r'/scatter[-a-z]*"', line))
        return total

    def called(line):
        return [name for name in re.findall(r"%[\w.-]+", line)[1:] if name in computations]

    return of("main")


def largest_constant(hlo):
    shapes = re.findall(r"\[([\d,]+)\]\S* constant\(", hlo)
    return max((math.prod(map(int, shape.split(","))) for shape in shapes), default=0)


def of_method(name, gradient):
    """The largest batch that a card takes in one piece, were the method an ordinary one."""
    function, y = examples.case(name, 1)
    size = width_for(y, 1)

    def loss(y):
        result = function(y)
        field = next(x for x in ("frequency", "coeffs", "phase", "gain") if hasattr(result, x))
        return jax.numpy.nansum(getattr(result, field).real)

    shape = jax.ShapeDtypeStruct((size, *y.shape[1:]), y.dtype)
    yield name, size, jax.grad(loss) if gradient else function, (shape,)


def of_study(name):
    """The first chunk of each of its shapes."""
    study = pps.load_study(name)
    cases = [(x, study.case(point, x)) for point in study.points() for x in study.methods]
    for label, case in {chunks.shape_of(case): (x, case) for x, case in cases}.values():
        size = chunks.chunk_size(case, TRIALS)
        arrays, static = eqx.partition(case, eqx.is_array)

        def chunk(arrays, numbers, static=static):
            case = eqx.combine(arrays, static)
            return chunks.scores(case, case.draws(numbers), (), True)

        yield f"{name}: {label}", size, chunk, (arrays, np.zeros(size, int))


def main():
    names = [*examples.NAMES, *bundled()]
    parser = argparse.ArgumentParser(description=__doc__.partition("\n\n")[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(names))
    parser.add_argument("--cards", nargs="+", type=int, default=CARDS, metavar="GB")
    parser.add_argument("--gradient", action="store_true", help="compile the methods' gradients")
    parser.add_argument("--rotate", type=int, metavar="N", help="add the Nth method, cyclically")
    given = parser.parse_args()
    extra = [] if given.rotate is None else [examples.NAMES[given.rotate % len(examples.NAMES)]]

    jax.config.update("jax_enable_x64", True)
    jax.devices()
    cuda = topologies.get_topology_desc("h100", "cuda", topology="1x1x1", target_config=H100)
    place = jax.sharding.SingleDeviceSharding(cuda.devices[0])

    def placed(x):
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place)

    print(
        "| Program | Card | Records | Memory | Launches | Compiled in |\n|---|---|---|---|---|---|"
    )
    faults = []
    for name in [*given.names, *extra] or names:
        for card in given.cards:
            usable = int(JAXS_SHARE * card * 2**30)
            with ROOM(room_in(usable)):
                is_method = name in examples.NAMES
                programs = of_method(name, given.gradient) if is_method else of_study(name)
                for label, size, function, arguments in programs:
                    began = time.perf_counter()
                    lowered = jax.jit(function).lower(*jax.tree.map(placed, arguments))
                    code = lowered.compile({"xla_backend_optimization_level": 0})
                    taken, memory = time.perf_counter() - began, code.memory_analysis()
                    needed = memory.temp_size_in_bytes + memory.argument_size_in_bytes
                    needed += memory.output_size_in_bytes
                    counts = tally(hlo := code.as_text())
                    cells = f"{size:,} | {needed / 1e9:.1f} GB | {counts['launches']:,}"
                    print(f"| {label} | {card} GB | {cells} | {taken:.0f} s |", flush=True)
                    found = {
                        "does not fit": needed > usable,
                        "scatters serially": counts["serial"],
                        "holds a huge constant": largest_constant(hlo) > LARGEST_CONSTANT,
                    }
                    faults += [f"{label} {what}" for what, holds in found.items() if holds]
    return "\n".join(faults) or None


if __name__ == "__main__":
    sys.exit(main())
