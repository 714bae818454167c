"""Compile every method, and a sweep step, for an A100 with no GPU present, and report the kernels
for a sample and the device memory for 4,096 trials. Nothing is run, so nothing is timed. It exits
with an error if a method passes a limit.

It needs jax-cuda12-plugin, jax-cuda12-pjrt and nvidia-cuda-nvcc-cu12. From the checkout:

    python -m scripts.gpu_report [NAME ...]
"""

import os
import re
import sys

os.environ["JAX_PLATFORMS"] = "cpu"

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies

import ppsjax as pps
from ppsjax.runtime.scanning import GPU_LOOP_NAME, GPU_UNROLL
from ppsjax.sweep.chunks import scores
from ppsjax.sweep.examples import NAMES, case

TRIALS = 4096
MOST_KERNELS = 3  # For a sample, in any one loop.
MOST_BYTES = 1e9
A100 = """
gpu_device_info { threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936 threads_per_core_limit: 2048
  core_count: 108 fpus_per_core: 64 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 memory_bandwidth: 2039000000000 l2_cache_size: 41943040
  clock_rate_ghz: 1.41 device_memory_size: 85000000000 cuda_compute_capability { major: 8 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "A100 80GB"
"""
LAUNCH = re.compile(r" (fusion|custom-call|sort|fft|copy)\(")


def loops(hlo):
    """For each loop, whether it goes sample by sample, and the kernels in one of its turns."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", hlo, re.M | re.S))
    for line in re.findall(r"^.* while\(.*$", hlo, re.M):
        body = bodies[re.search(r"body=(%[\w.-]+)", line)[1]]
        yield bool(re.search(rf"{GPU_LOOP_NAME}\)*/while", line)), len(LAUNCH.findall(body))


def programs():
    for name in NAMES:
        function, y = case(name, 1)
        yield name, function, (jax.ShapeDtypeStruct((TRIALS, *y.shape[1:]), y.dtype),)
    study = pps.load_study("quickstart")
    arrays, static = eqx.partition(study.case(study.points()[0], "LSUEKF"), eqx.is_array)

    def step(arrays, start):
        case = eqx.combine(arrays, static)
        return scores(case, case.trials(start + np.arange(TRIALS)), ())

    yield "sweep step", step, (arrays, np.asarray(0))


def main(wanted):
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    gpu = topologies.get_topology_desc(
        "a100", platform="cuda", topology="1x1x1", target_config=A100
    )
    place = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    print("| Method | Device memory | Kernels a sample, in each pass | Other loops |")
    print("|---|---|---|---|")
    missed = []
    for name, function, arguments in programs():
        if wanted and name not in wanted:
            continue
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments
        )
        compiled = jax.jit(function).lower(*shapes).compile()
        memory, found = compiled.memory_analysis(), list(loops(compiled.as_text()))
        total = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        passes = [kernels / GPU_UNROLL for by_sample, kernels in found if by_sample]
        shown = ", ".join(f"{kernels:.1f}" for kernels in passes) or "–"
        print(
            f"| {name} | {total / 1e6:,.0f} MB | {shown} | {len(found) - len(passes)} |", flush=True
        )
        if total > MOST_BYTES or max(passes, default=0) > MOST_KERNELS:
            missed.append(name)
    return f"over a limit: {', '.join(missed)}" if missed else None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
