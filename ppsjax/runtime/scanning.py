"""A `lax.scan` of many small filters side by side, laid out to suit the device."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .batching import batch_size, in_pieces
from .fusing import as_one_kernel
from .platforms import by_platform

State = TypeVar("State")
Step = Callable[[PyTree, PyTree, State, PyTree], tuple[State, PyTree]]

GPU_UNROLL = 8  # Samples to one step of a GPU's loop, so that their kernels can be fused.
GPU_LOOP_NAME = "sample_by_sample"  # By which the GPU report knows such a loop.
LANES = 64  # Filters at a time on a CPU, whose states then stay in its nearest cache.
_FEW_TRIALS = 64  # With no more, launching a trellis's kernels costs more than their work.


class _Lanes(NamedTuple):
    constants: PyTree
    state: PyTree
    inputs: PyTree


def scan(
    step: Callable, state: State, inputs: PyTree, reverse: bool = False
) -> tuple[State, PyTree]:
    """`lax.scan`, unrolled on a GPU, where each step's kernels are launched from the host."""
    run = functools.partial(jax.lax.scan, step, reverse=reverse)
    return by_platform(run, _unrolled(run), state, inputs)


def scan_trials(
    step: Callable, shared: PyTree, state: State, inputs: PyTree, reverse: bool = False
) -> tuple[State, PyTree]:
    """`scan` of `step(shared, state, input)`, where trials lie along each input's last axis. A CPU
    runs a few trials as one kernel, and shares the kernels of more among its cores."""

    def run(shared: PyTree, state: State, inputs: PyTree, unroll: int = 1) -> tuple[State, PyTree]:
        bound = functools.partial(step, shared)
        return jax.lax.scan(bound, state, inputs, reverse=reverse, unroll=unroll)

    times, *_, trials = jax.tree.leaves(inputs)[0].shape
    worth_fusing = times > 1 and 0 < trials <= _FEW_TRIALS
    narrow = functools.partial(as_one_kernel, run) if worth_fusing else run
    return by_platform(narrow, _unrolled(run), shared, state, inputs)


def _unrolled(run: Callable) -> Callable:
    return jax.named_call(functools.partial(run, unroll=GPU_UNROLL), name=GPU_LOOP_NAME)


def scan_lanes(
    step: Step, shared: PyTree, constants: PyTree, state: State, inputs: PyTree
) -> tuple[State, PyTree]:
    """Run `step(shared, constants, state, input)` along time, for every lane.

    Leaves of `constants` and `state` are (lanes,); those of `inputs` and of the outputs are
    (lanes, time). All are real, and `step` is elementwise.
    """
    arrays, static = eqx.partition(shared, eqx.is_array)

    def loop(arrays: PyTree, lanes: _Lanes, unroll: int) -> tuple[State, PyTree]:
        bound = functools.partial(step, eqx.combine(arrays, static), lanes.constants)
        return jax.lax.scan(bound, lanes.state, lanes.inputs, unroll=unroll)

    def side_by_side(shared: PyTree, piece: _Lanes, unroll: int = 1) -> tuple[State, PyTree]:
        if batch_size(piece) == 1:
            result = loop(shared, jax.tree.map(lambda x: x[0], piece), unroll)
            return jax.tree.map(lambda x: x[None], result)
        return _transposed(loop(shared, _transposed(piece), unroll))

    def on_a_cpu(piece: _Lanes) -> tuple[State, PyTree]:
        return as_one_kernel(side_by_side, arrays, piece)

    wide = _unrolled(functools.partial(side_by_side, arrays))
    narrow = functools.partial(in_pieces, on_a_cpu, most=LANES)
    return by_platform(narrow, wide, _Lanes(constants, state, inputs))


def _transposed(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.transpose, tree)
