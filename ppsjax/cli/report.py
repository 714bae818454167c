"""`ppsjax report`.

Most of its time is spent compiling, so each row has a process of its own and several compile side
by side. They take turns to be timed.
"""

import contextlib
import multiprocessing
import platform
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Annotated, Any, NamedTuple

import typer

import ppsjax as pps

from .common import option, pick, plain_errors, start_jax

_AGREEING = 0.99  # Of the records. Rounding may tip a search or a status in a few.
_COMPARED = 128  # Records, which the CPU works on too.
_BYTES_A_PROCESS = 6e9  # Of an accelerator's memory.
_PATIENCE = 360  # Seconds for one row.
_LONGEST_TURN = 60  # Seconds. A process that has crashed never ends its turn.
_HEAD = "| Work | Trials | First call (s) | Trials a second | Agrees with the CPU |"

_turn: Any = None  # The lock that is held while a row is timed.


class _Row(NamedTuple):
    cells: str
    is_sound: bool


def report(
    methods: Annotated[
        list[str] | None,
        typer.Argument(help="Some methods, or sweeps; all by default.", show_default=False),
    ] = None,
    trials: Annotated[
        int | None, option("For each row. By default, enough to fill the device.", metavar="N")
    ] = None,
) -> None:
    """Time every method and three sweeps on the default devices, and print a report to paste.

    Each answer is compared with a CPU's. Exits with 1 if a row fails or disagrees. Compiling takes
    a few minutes.
    """
    start_jax()
    import jax

    from ..models.checks import require_integer
    from ..sweep.examples import NAMES, SWEEPS

    with plain_errors():
        choices = {name: (name,) for name in NAMES} | {"sweeps": tuple(SWEEPS)}
        names = [name for word in methods or choices for name in pick("method", word, choices)]
        if trials is not None:
            require_integer("--trials", trials, 1)
        devices = jax.local_devices()
    print(f"ppsjax {pps.__version__}, JAX {jax.__version__}; Python {platform.python_version()}")
    print(f"{len(devices)} × {devices[0].device_kind} on {platform.platform()}, x64 on\n")
    print(_HEAD, "|---|---|---|---|---|", sep="\n", flush=True)

    turn, are_sound = multiprocessing.get_context("spawn").Lock(), True
    names.sort(key=lambda name: "default" not in name and name != "decompose")  # Slowest first.
    pool = ThreadPoolExecutor(_processes())
    try:
        futures = {pool.submit(_in_a_process, name, trials, turn): name for name in names}
        for future in as_completed(futures):
            row = future.result()
            are_sound &= row.is_sound
            print(f"| {futures[future]} | {row.cells} |", flush=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    raise typer.Exit(int(not are_sound))


def _processes() -> int:
    """On a CPU there is one, since a second would slow the row that is being timed."""
    from ..runtime.devices import default_device, memory_of
    from ..runtime.threads import cores

    memory = memory_of(default_device())
    return max(min(int(memory[1] / _BYTES_A_PROCESS), cores() * 3 // 4), 1) if memory else 1


def _in_a_process(name: str, trials: int | None, turn: Any) -> _Row:
    with multiprocessing.get_context("spawn").Pool(1, _start, (turn,)) as process:
        try:
            return process.apply_async(_measured, (name, trials)).get(_PATIENCE)
        except multiprocessing.TimeoutError:
            fault = f"no answer in {_PATIENCE} s"
        except Exception as error:  # The report is for just such faults.
            fault = f"{type(error).__name__}: {error}".splitlines()[0][:140]
    return _Row(f"– | – | – | {fault}", False)


def _start(turn: Any) -> None:
    global _turn
    _turn = turn
    start_jax()


def _measured(name: str, trials: int | None) -> _Row:
    from ..sweep.examples import SWEEPS, filling

    trials = trials or filling(name)
    trials, work, agreement = (_a_sweep if name in SWEEPS else _a_batch)(name, trials)
    first = _seconds(work)
    with contextlib.ExitStack() as stack:
        if _turn.acquire(timeout=_LONGEST_TURN):
            stack.callback(_turn.release)
        rate = trials / min(_seconds(work) for _ in range(2))
    share = agreement() if agreement else None
    verdict = "–" if share is None else f"{share:.1%}"
    cells = f"{trials:,} | {first:.1f} | {rate:,.0f} | {verdict}"
    return _Row(cells, share is None or share >= _AGREEING)


def _a_sweep(name: str, trials: int) -> tuple[int, Callable[[], Any], None]:
    """The whole of it: drawing, estimating, scoring and summing."""
    from ..sweep.examples import SWEEPS

    study = pps.Study(*SWEEPS[name], {"snr_db": [10]}, trials=trials)
    return trials, lambda: pps.run_study(study, progress=False).rows, None


def _a_batch(name: str, trials: int) -> tuple[int, Callable[[], Any], Callable[[], float]]:
    """One call, on records that are already spread over the devices."""
    import jax
    import numpy as np

    from ..sweep.examples import answer_of, case

    devices, cpu = jax.local_devices(), jax.devices("cpu")[0]
    trials += -trials % len(devices)
    with jax.default_device(cpu):
        function, records = case(name, trials)
    y = np.asarray(records)
    spread = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), "trials"), jax.P("trials"))
    placed = jax.device_put(y, spread if len(devices) > 1 else None)

    def agreement() -> float:
        with jax.default_device(cpu):
            expected, allowed = answer_of(function(y[:_COMPARED]))
        found = answer_of(function(placed))[0][:_COMPARED]
        is_near = np.isclose(found, expected, 0, allowed, equal_nan=True)
        return float(np.mean(is_near.reshape(len(found), -1).mean(axis=1) > _AGREEING))

    return trials, lambda: function(placed), agreement


def _seconds(work: Callable[[], Any]) -> float:
    import jax

    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began
