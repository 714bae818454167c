"""One chunk of trials: simulated, estimated and reduced to sums without leaving the devices."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from ..estimators.messages import MESSAGES
from ..estimators.status import Status
from ..runtime.compiling import compiled
from .study import Case

Sums = dict[str, Any]
_BYTES_PER_SAMPLE = 400  # A generous figure for a method's working memory.
_BOUND_TRIALS = 64


def chunk_size(case: Case, trials: int) -> int:
    """Equal chunks, as large as a quarter of each device's memory allows. On a CPU, which has no
    such figure and gains nothing from wide batches, the allowance is 320 MB."""
    devices = jax.local_devices()
    allowance = (devices[0].memory_stats() or {}).get("bytes_limit", 4 * 320e6 / len(devices)) / 4
    values = math.prod(eqx.filter_eval_shape(case.trials, np.zeros(1, int)).y.shape)
    most = len(devices) * int(np.clip(allowance / (_BYTES_PER_SAMPLE * values), 1, 2**16))
    return -(-trials // -(-trials // most))


@compiled
def chunk_sums(case: Case, start: Any, stop: Any, size: int, devices: tuple[Any, ...]) -> Sums:
    """Sums over trials `start` to `stop`, at most `size` of them, shared among the devices."""
    arrays, static = eqx.partition(case, eqx.is_array)

    def score(arrays: Case, numbers: Array) -> Any:
        case = eqx.combine(arrays, static)
        trials = case.trials(numbers)
        return case.scenario.score(case.run(trials), trials)

    if len(devices) > 1:
        split = PartitionSpec("trials")
        mesh = Mesh(np.array(devices), ("trials",))
        score = jax.shard_map(
            score, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
    numbers = start + jnp.arange(-(-size // len(devices)) * len(devices))
    errors, squares, outlier, status = score(arrays, jnp.minimum(numbers, stop - 1))
    counted = numbers < stop
    errors, squares = (jnp.where(counted[:, None], x, 0) for x in (errors, squares))
    outlier &= counted
    return {
        "errors": errors.sum(0),
        "squares": squares.sum(0),
        "fourths": jnp.sum(squares**2, 0),
        "inlier_squares": jnp.sum(jnp.where(outlier[:, None], 0, squares), 0),
        "worst_square": squares.max(0),
        "worst_trial": start + squares.argmax(0),
        "outliers": outlier.sum(),
        "wrong_ok": jnp.sum(outlier & (status == Status.OK)),
        "statuses": jnp.sum((status[:, None] == jnp.arange(len(MESSAGES))) & counted[:, None], 0),
    }


def compute(case: Case, start: int, stop: int, size: int) -> Sums:
    """A chunk's sums as plain numbers, from all local devices. Sweeps are always in float64."""
    with jax.enable_x64(True):
        devices = tuple(jax.local_devices())
        sums = chunk_sums(case, np.asarray(start), np.asarray(stop), size, devices)
    return {name: np.asarray(value).tolist() for name, value in sums.items()}


@compiled
def mean_bound(case: Case) -> Array:
    """The Cramér-Rao bound of each parameter, averaged over the first trials' signals."""
    trials = case.trials(jnp.arange(_BOUND_TRIALS))
    return jax.lax.map(lambda trial: case.scenario.bound(trial, case.noise), trials).mean(axis=0)
