"""Run the named groups, or all. Prints each figure beside its target; exits with 1 on a miss."""

import argparse
import sys

import jax

from . import (
    accuracy,
    captures,
    common,
    components,
    images,
    labelled,
    lines,
    long_records,
    noises,
    own_models,
    peers,
    plain_sweeps,
    rare,
    recorded,
    rooms,
    scaling,
    sweeps,
    tracking,
)

GROUPS = {
    name: function
    for module in (
        *(
            accuracy,
            recorded,
            noises,
            components,
            captures,
            labelled,
            lines,
            images,
            long_records,
            tracking,
        ),
        *(own_models, rooms, peers, plain_sweeps, scaling, sweeps, rare),
    )
    for name, function in module.GROUPS.items()
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, seed {arguments.seed}")
    for name in arguments.groups or GROUPS:
        print(f"\n## {name}")
        GROUPS[name](arguments.seed)
        jax.clear_caches()
    print(f"\n{len(common.MISSED)} targets missed", *common.MISSED, sep="\n  ")
    sys.exit(bool(common.MISSED))
