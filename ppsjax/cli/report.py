"""`ppsjax report`."""

import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated, Any

import typer

from .common import option, pick, plain_errors, start_jax

_AGREEING = 0.99  # Of the records. Rounding may tip a search or a status in a few.


def report(
    methods: Annotated[
        list[str] | None, typer.Argument(help="Some methods; all by default.", show_default=False)
    ] = None,
    trials: Annotated[int, option("Records for each method (256).", metavar="N")] = 256,
) -> None:
    """Run every method on the default devices, compare with one CPU, and print a report to paste.

    Exits with 1 if a method fails or disagrees. Compiling takes a few minutes.
    """
    start_jax()
    import jax
    import numpy as np

    from ..models.checks import require_integer
    from ..sweep.examples import NAMES, answer_of, case

    with plain_errors():
        names = [pick("method", name, {n: n for n in NAMES}) for name in methods or NAMES]
        devices = jax.local_devices()
        trials = -(-require_integer("--trials", trials, 1) // len(devices)) * len(devices)
    packages = ", ".join(f"{name} {version(name)}" for name in ("ppsjax", "jax", "jaxlib", "numpy"))
    print(f"{packages}; Python {platform.python_version()} on {platform.platform()}")
    print(f"{len(devices)} × {devices[0].device_kind}, {trials} records, x64 on\n")
    print("| Method | First call (s) | µs a record | Agrees with the CPU |\n|---|---|---|---|")
    spread = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), "trials"), jax.P("trials"))
    is_sound = True
    for name in names:
        try:
            with jax.default_device(jax.devices("cpu")[0]):
                function, y = case(name, trials)
            placed = jax.device_put(np.asarray(y), spread if len(devices) > 1 else None)
            first, *later = (_timed(function, placed) for _ in range(4))
            with jax.default_device(jax.devices("cpu")[0]):
                expected, allowed = answer_of(function(np.asarray(y)))
            is_near = np.isclose(answer_of(function(placed))[0], expected, 0, allowed, True)
            share = np.mean(is_near.reshape(trials, -1).mean(axis=1) > _AGREEING)
            cells = f"{first:.1f} | {1e6 * min(later) / trials:,.1f} | {share:.1%}"
        except Exception as error:  # The report is for just such faults.
            share, cells = 0, f"– | – | {type(error).__name__}: {str(error).splitlines()[0][:120]}"
        is_sound &= bool(share >= _AGREEING)
        print(f"| {name} | {cells} |", flush=True)
    raise typer.Exit(int(not is_sound))


def _timed(function: Callable[[Any], Any], y: Any) -> float:
    import jax

    began = time.perf_counter()
    jax.block_until_ready(function(y))
    return time.perf_counter() - began
