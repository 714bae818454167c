"""One chunk of trials: drawn once, and given to each method at each SNR."""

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

from ..runtime.batching import width_for
from ..runtime.compiling import compiled, program_for
from ..runtime.devices import power_of_two, room
from ..runtime.staging import Limit, within_memory
from ..runtime.tracing import EDITION
from .scenarios import Draw, Score, Trial
from .study import Case
from .sums import Span, Sums, sums_of, together

# Samples in a chunk on a CPU. Fewer do not repay the call, and more only take memory.
_LEAST_SAMPLES, _MOST_SAMPLES = 2**16, 2**19
_SHARES = 16  # Of a point's trials, so that every core has work.
_BOUND_TRIALS = 64


def chunk_size(case: Case, trials: int) -> int:
    """A first guess, for so many trials. An accelerator takes them in as few equal chunks as it has
    room for. A CPU gains nothing from wide batches, and takes a power of two."""
    with case.precision():
        y = eqx.filter_eval_shape(_drawn, case.without_method(), np.zeros(1, int), ()).noise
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
def _drawn(case: Case, numbers: Array, devices: tuple) -> Draw:
    return _shared_out(Case.draws, case, numbers, devices)


def _scored(case: Case, draws: Draw, devices: tuple, judges: bool) -> Score:
    """Unless it `judges`, the compiler leaves the method's verdict out, and every status is ok."""

    def of_some(case: Case, draws: Draw) -> Score:
        trials = case.at_its_snr(draws)
        score = case.scenario.score(case.run(trials), trials)
        return score if judges else score._replace(status=jnp.zeros_like(score.status))

    return _shared_out(of_some, case, draws, devices)


scores = compiled(_scored)  # One method's errors in some trials.


def _chunk(case: Case, start: int, size: int) -> tuple[Draw, tuple]:
    """At least `size` draws, and their devices. Any that are not wanted are ordinary ones too."""
    count = jax.local_device_count()
    devices = tuple(jax.local_devices()) if count > 1 else ()
    numbers = start + np.arange(-(-size // count) * count)
    return _drawn(case.without_method(), numbers, devices), devices


def check(case: Case) -> None:
    """Raise if the method refuses the case."""
    with case.precision():
        eqx.filter_eval_shape(lambda: scores(case, *_chunk(case, 0, 1), True))


def fitting_size(case: Case, size: int, skips_verdicts: bool = False) -> int:
    """Compile the case for chunks of this `size`, or for smaller ones if the compiled program needs
    more memory than is free. Raises if the method refuses the case."""

    def compile_for(size: int) -> int:
        arguments = (case, *_chunk(case, 0, size))

        def without_verdicts(_: Score) -> None:
            program_for(_scored, (*arguments, False))

        program_for(_scored, (*arguments, True), then=without_verdicts if skips_verdicts else None)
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


class Work(NamedTuple):
    """One method at one SNR."""

    case: Case
    outliers_are_rare: bool  # So past the sample, a chunk is judged only if it holds one.


def compute(works: Sequence[Work], span: Span, size: int) -> list[Sums]:
    """The sums of each work over a span of trials, whose draws they all share."""
    first = works[0].case

    def sums_for(work: Work, chunk: tuple[Draw, tuple], part: Span) -> Sums:
        if work.outliers_are_rare and part.start >= part.sampled:
            sums = sums_of(scores(work.case, *chunk, False), part)
            if not sums["outliers"]:
                return sums
        return sums_of(scores(work.case, *chunk, True), part)

    def in_parts(width: int) -> list[Sums]:
        parts = []
        for start in range(span.start, span.stop, width):
            part = span._replace(start=start, stop=min(start + width, span.stop))
            chunk = _chunk(first, start, width)
            parts.append([sums_for(work, chunk, part) for work in works])
        return [functools.reduce(together, of_one) for of_one in zip(*parts)]

    shapes = frozenset(shape_of(work.case) for work in works)
    with first.precision():
        return within_memory(in_parts, _limit(shapes, size))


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
