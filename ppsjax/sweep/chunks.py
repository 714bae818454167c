"""One chunk of trials: drawn once, given to each method, and reduced to sums."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from ..estimators.messages import MESSAGES
from ..estimators.status import Status
from ..runtime.batching import take
from ..runtime.compiling import compiled
from ..runtime.precision import in_float32
from .scenarios import Score, Trial
from .study import Case

Sums = dict[str, Any]
_BYTES_PER_SAMPLE = 400  # A generous figure for a method's working memory.
# Samples in a chunk on a CPU. Fewer do not repay the call, and more only take memory.
_LEAST_SAMPLES, _MOST_SAMPLES = 2**16, 2**19
_SHARES = 16  # Of a point's trials, so that every core has work.
_BOUND_TRIALS = 64


def chunk_size(case: Case, trials: int) -> int:
    """For about so many trials: a power of two, as large as a quarter of each device's memory
    allows. A CPU has no such figure, and gains nothing from wide batches."""
    devices = jax.local_devices()
    values = eqx.filter_eval_shape(_drawn, _data_of(case), np.zeros(1, int), ()).y.size
    if memory := (devices[0].memory_stats() or {}).get("bytes_limit"):
        most = len(devices) * min(memory / 4 / (_BYTES_PER_SAMPLE * values), 2**16)
    else:
        most = np.clip(trials * values / _SHARES, _LEAST_SAMPLES, _MOST_SAMPLES) / values
    return 1 << max(int(most), 1).bit_length() - 1


def _data_of(case: Case) -> Case:
    return dataclasses.replace(case, told=None, method=None)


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


@compiled
def scores(case: Case, trials: Trial, devices: tuple) -> Score:
    """One method's errors in some trials."""
    return _shared_out(lambda c, some: c.scenario.score(c.run(some), some), case, trials, devices)


@contextlib.contextmanager
def _chunk(case: Case, start: int, stop: int, size: int) -> Iterator[tuple[Trial, tuple]]:
    """In the case's precision: its trials, of which the last fills the chunk, and their devices."""
    count = jax.local_device_count()
    devices = tuple(jax.local_devices()) if count > 1 else ()
    numbers = np.minimum(start + np.arange(-(-size // count) * count), stop - 1)
    with in_float32() if case.float32 else jax.enable_x64(True):
        yield _drawn(_data_of(case), numbers, devices), devices


def prepare(case: Case, size: int, compiles: bool) -> None:
    """Raise if the method refuses the case."""
    with _chunk(case, 0, 1, size) as (trials, devices):
        if compiles:
            scores(case, trials, devices, runs=False)
        else:
            eqx.filter_eval_shape(scores, case, trials, devices)


def compute(cases: Sequence[Case], start: int, stop: int, size: int) -> list[Sums]:
    """Each method's sums over trials `start` to `stop` of one point, as plain numbers."""
    with _chunk(cases[0], start, stop, size) as (trials, devices):
        found = [scores(case, trials, devices) for case in cases]
    return [_sums(take(jax.device_get(one), slice(stop - start)), start) for one in found]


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


def mean_bound(case: Case) -> np.ndarray:
    """The Cramér-Rao bound of each parameter, averaged over the first trials' signals."""
    with jax.enable_x64(True):
        return np.asarray(_mean_bound(_data_of(case)))


@compiled
def _mean_bound(case: Case) -> Array:
    trials = case.trials(jnp.arange(_BOUND_TRIALS))
    return jax.lax.map(lambda trial: case.scenario.bound(trial, case.noise), trials).mean(axis=0)
