"""One chunk of trials: drawn once, given to each method, and reduced to sums."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from ..estimators.messages import MESSAGES
from ..estimators.status import Status
from ..runtime.batching import take, width_for
from ..runtime.compiling import compiled, program_for
from ..runtime.devices import power_of_two, room
from ..runtime.staging import Limit, joined, within_memory
from ..runtime.tracing import EDITION
from .scenarios import Score, Trial
from .study import Case

Sums = dict[str, Any]
# Samples in a chunk on a CPU. Fewer do not repay the call, and more only take memory.
_LEAST_SAMPLES, _MOST_SAMPLES = 2**16, 2**19
_SHARES = 16  # Of a point's trials, so that every core has work.
_BOUND_TRIALS = 64
# Of the errors, by whether they are in float32. More than rounding, and less than any figure shows.
REPEATABLE = {False: 1e-4, True: 1e-2}


def chunk_size(case: Case, trials: int) -> int:
    """A first guess, for so many trials. An accelerator takes them in as few equal chunks as it has
    room for. A CPU gains nothing from wide batches, and takes a power of two."""
    with case.precision():
        y = eqx.filter_eval_shape(_drawn, case.without_method(), np.zeros(1, int), ()).y
    samples = np.clip(trials * y.size / _SHARES, _LEAST_SAMPLES, _MOST_SAMPLES)
    most = width_for(y, power_of_two(samples / y.size), case.scenario.growth())
    if not room():
        return most
    chunks = math.ceil(trials / (most * jax.local_device_count()))
    return math.ceil(trials / chunks)


def _shared_out(
    function: Callable[[Case, PyTree], PyTree], case: Case, batch: PyTree, devices: tuple
) -> PyTree:
    """`function(case, batch)`, with a part of the batch on each of the `devices`, if any."""
    if not devices:
        return function(case, batch)
    arrays, static = eqx.partition(case, eqx.is_array)
    split = PartitionSpec("trials")
    return jax.shard_map(
        lambda arrays, part: function(eqx.combine(arrays, static), part),
        mesh=Mesh(np.array(devices), ("trials",)),
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(arrays, batch)


@compiled
def _drawn(case: Case, numbers: Array, devices: tuple) -> Trial:
    return _shared_out(Case.trials, case, numbers, devices)


def _scored(case: Case, trials: Trial, devices: tuple) -> Score:
    return _shared_out(lambda c, some: c.scenario.score(c.run(some), some), case, trials, devices)


scores = compiled(_scored)  # One method's errors in some trials.


def _chunk(case: Case, start: int, size: int) -> tuple[Trial, tuple]:
    """At least `size` trials, and their devices. Any that are not wanted are ordinary ones too."""
    count = jax.local_device_count()
    devices = tuple(jax.local_devices()) if count > 1 else ()
    numbers = start + np.arange(-(-size // count) * count)
    return _drawn(case.without_method(), numbers, devices), devices


def check(case: Case) -> None:
    """Raise if the method refuses the case."""
    with case.precision():
        eqx.filter_eval_shape(lambda: scores(case, *_chunk(case, 0, 1)))


def fitting_size(case: Case, size: int) -> int:
    """Compile the case for chunks of this `size`, or for smaller ones if the compiled program needs
    more memory than is free. Raises if the method refuses the case."""

    def compile_for(size: int) -> int:
        program_for(_scored, (case, *_chunk(case, 0, size)))
        return size

    with case.precision():
        return within_memory(compile_for, Limit(size))


def shape_of(case: Case) -> Hashable:
    """Cases of one shape share their compiled code."""
    leaves, structure = jax.tree.flatten(case)
    return structure, *(x.shape if eqx.is_array(x) else x for x in leaves)


@functools.lru_cache
def _limit(shapes: Hashable, size: int) -> Limit:
    """Once a chunk has run out of memory, later ones are run in parts from the start."""
    return Limit(size)


def compute(cases: Sequence[Case], start: int, stop: int, size: int) -> list[Sums]:
    """Each method's sums over trials `start` to `stop` of one point, as plain numbers."""

    def part(first: int, width: int) -> list[Score]:
        trials, devices = _chunk(cases[0], first, width)
        found = [scores(case, trials, devices) for case in cases]
        return take(jax.device_get(found), slice(width))

    def in_parts(width: int) -> list[Score]:
        return joined([part(first, width) for first in range(start, stop, width)], stop - start)

    with cases[0].precision():
        found = within_memory(in_parts, _limit(tuple(map(shape_of, cases)), size))
    return [_sums(one, start) for one in found]


def _sums(score: Score, start: int) -> Sums:
    errors, squares, outlier = (
        score.errors.astype(float),
        score.squares.astype(float),
        score.outlier,
    )
    sums = {
        "errors": errors.sum(0),
        "squares": squares.sum(0),
        "fourths": np.sum(squares**2, 0),
        "inlier_squares": squares[~outlier].sum(0),
        "worst_square": squares.max(0),
        "worst_trial": start + squares.argmax(0),
        "outliers": outlier.sum(),
        "wrong_ok": np.sum(outlier & (score.status == Status.OK)),
        "statuses": np.bincount(score.status, minlength=len(MESSAGES)),
    }
    return {name: value.tolist() for name, value in sums.items()}


def agree(stored: Sums, found: Sums, tolerance: float) -> bool:
    """Whether the same trials gave the same sums, to this share of their errors' size."""
    statuses = (np.trim_zeros(sums["statuses"], "b") for sums in (stored, found))
    if not np.array_equal(*statuses) or stored["outliers"] != found["outliers"]:
        return False
    sum_of_sizes = np.sqrt(sum(found["statuses"]) * np.array(found["squares"]))
    return (
        np.allclose(stored["errors"], found["errors"], 0, tolerance * sum_of_sizes)
        and np.allclose(stored["squares"], found["squares"], tolerance, 0)
        and np.allclose(stored["inlier_squares"], found["inlier_squares"], tolerance, 0)
    )


class Yardsticks(NamedTuple):
    """Squared errors of each parameter, averaged over the first trials' signals."""

    bound: Any  # Cramér and Rao's.
    guess: Any  # Of an answer that has lost the signal.


def yardsticks(case: Case) -> Yardsticks:
    """They do not depend on the method."""
    with jax.enable_x64(True):
        return jax.device_get(_yardsticks(case.without_method()))


@compiled
def _yardsticks(case: Case) -> Yardsticks:
    def of_one(trial: Trial) -> Yardsticks:
        scenario = case.scenario
        return Yardsticks(scenario.bound(trial, case.noise), scenario.guess_squares(trial))

    trials = case.trials(jnp.arange(_BOUND_TRIALS))
    with EDITION(case.edition):
        return jax.tree.map(lambda x: x.mean(0), jax.lax.map(of_one, trials))
