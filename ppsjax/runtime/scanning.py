"""A `lax.scan` of many small filters side by side."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .batching import batch_size, in_pieces
from .devices import room
from .fusing import as_one_kernel

State = TypeVar("State")
Step = Callable[[PyTree, PyTree, State, PyTree], tuple[State, PyTree]]

LANES = 64  # Filters at a time on a CPU, whose states then stay in its nearest cache.
_STRIDE = 8  # Samples in one turn of an accelerator's loop, so that their kernels can be fused.


class _Lanes(NamedTuple):
    constants: PyTree
    state: PyTree
    inputs: PyTree


def scan(
    step: Callable, state: State, inputs: PyTree, reverse: bool = False, stride: int = 1
) -> tuple[State, PyTree]:
    """`lax.scan`. A CPU takes `stride` steps in each turn of its loop, and an accelerator more."""
    return jax.lax.scan(step, state, inputs, reverse=reverse, unroll=_STRIDE if room() else stride)


def scan_trials(
    step: Callable, shared: PyTree, state: State, inputs: PyTree, reverse: bool = False
) -> tuple[State, PyTree]:
    """`scan` of `step(shared, state, input)`, where trials lie along each input's last axis. A CPU
    runs a few trials as one kernel, and shares the kernels of more among its cores."""

    def run(shared: PyTree, state: State, inputs: PyTree) -> tuple[State, PyTree]:
        return scan(functools.partial(step, shared), state, inputs, reverse)

    times, *_, trials = jax.tree.leaves(inputs)[0].shape
    if times > 1 and 0 < trials <= LANES:
        return as_one_kernel(run, shared, state, inputs)
    return run(shared, state, inputs)


def scan_lanes(
    step: Step,
    shared: PyTree,
    constants: PyTree,
    state: State,
    inputs: PyTree,
) -> tuple[State, PyTree]:
    """Run `step(shared, constants, state, input)` along time, for every lane.

    Leaves of `constants` and `state` are (lanes,); those of `inputs` and of the outputs are
    (lanes, time). All are real, and `step` is elementwise.
    """
    arrays, static = eqx.partition(shared, eqx.is_array)

    def loop(arrays: PyTree, lanes: _Lanes) -> tuple[State, PyTree]:
        bound = functools.partial(step, eqx.combine(arrays, static), lanes.constants)
        return scan(bound, lanes.state, lanes.inputs)

    def side_by_side(arrays: PyTree, piece: _Lanes) -> tuple[State, PyTree]:
        if batch_size(piece) == 1:
            result = loop(arrays, jax.tree.map(lambda x: x[0], piece))
            return jax.tree.map(lambda x: x[None], result)
        return jax.tree.map(jnp.transpose, loop(arrays, jax.tree.map(jnp.transpose, piece)))

    fused = functools.partial(as_one_kernel, side_by_side, arrays)
    return in_pieces(fused, _Lanes(constants, state, inputs), LANES)
