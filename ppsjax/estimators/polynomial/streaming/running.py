"""One chunk of samples through a filter's cycle, with a watch on its lock."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ....engines import kalman
from ....models.noise import AbstractNoise
from ....models.numerics import channels, phasor, turned_back
from ....runtime.batching import choose, regroup
from ....runtime.scanning import scan_lanes
from .state import FilterState, Lanes, Seen, Trace, as_trace
from .tally import Tally

_MEMORY = 48  # Samples over which the lock detector averages.
_ALONG_LIMITS = (-6, 8)  # Seven amplitudes either side of one, so that no one sample decides.


class Setting(NamedTuple):
    """What stays fixed while one filter runs, in the units of the scaled samples."""

    amplitude: Array  # At the start.
    noise: AbstractNoise
    process: kalman.Triangle | None  # The covariance that each prediction gains.


class Sample(NamedTuple):
    """One measurement."""

    channels: kalman.Vector  # Its real and imaginary parts, or its real value alone.
    present: Array  # Zero if it is missing.


class Cycle(NamedTuple):
    """What one update and prediction yield."""

    updated: kalman.Vector
    predicted: kalman.Belief
    log_evidence: Array
    amplitude: Array
    impulse: Array  # The chance that the sample was one.
    along: Array  # The sample's part along the expected wave, over the first amplitude.
    present: Array  # Zero if the sample was skipped.


CycleOf = Callable[[PyTree, kalman.Belief, Sample, Setting], Cycle]


class _Carry(NamedTuple):
    belief: kalman.Belief
    log_likelihood: Array
    coherence: Array
    lowest: Array


def run_chunk(
    cycle: CycleOf,
    method: PyTree,
    state: FilterState,
    process: Array | None,
    y: Array,
    weights: Array,
) -> tuple[FilterState, Trace]:
    """Filter `y`, (batch, samples), under every hypothesis. `process` is (batch, state, state)."""
    size, hypotheses = state.reference.shape
    terms = state.order + 1

    def step(
        method: PyTree, setting: Setting, carry: _Carry, sample: Sample
    ) -> tuple[_Carry, tuple[Seen, Array]]:
        done = cycle(method, carry.belief, sample, setting)
        rate = done.present * (1 - done.impulse) / _MEMORY
        coherence = carry.coherence + rate * (
            jnp.clip(done.along, *_ALONG_LIMITS) - carry.coherence
        )
        log_likelihood = carry.log_likelihood + done.present * done.log_evidence
        lowest = jnp.minimum(carry.lowest, coherence)
        seen = Seen(done.updated[-terms:], done.amplitude, done.impulse, log_likelihood, coherence)
        expected_phase = carry.belief.mean[-terms]
        return _Carry(done.predicted, log_likelihood, coherence, lowest), (seen, expected_phase)

    lanes, setting, y, weights = _side_by_side(state, process, y, weights)
    belief = kalman.from_arrays(lanes.mean, lanes.covariance)
    carry = _Carry(belief, lanes.log_likelihood, lanes.coherence, lanes.lowest)
    carry, (seen, expected_phase) = scan_lanes(
        step, method, setting, carry, Sample(channels(y), weights)
    )

    tally = lanes.tally
    if tally is not None:
        turned = turned_back(y, phasor(expected_phase))
        more = Tally.of(turned, weights * (1 - seen.impulse), state.count[0])
        tally = jax.tree.map(jnp.add, tally, more)
    lanes = Lanes(*kalman.to_arrays(carry.belief), *carry[1:], tally)
    lanes, seen = regroup((lanes, seen), 1, (size, hypotheses))
    trace = as_trace(state, _likeliest(seen), state.count[:, None] + jnp.arange(y.shape[-1]))
    return dataclasses.replace(state, lanes=lanes, count=state.count + y.shape[-1]), trace


def run_unwatched(
    cycle: CycleOf,
    method: PyTree,
    state: FilterState,
    process: Array | None,
    y: Array,
    weights: Array,
) -> FilterState:
    """The same with no trace and no watch on the lock, for a record that is judged as a whole."""

    def step(
        method: PyTree, setting: Setting, carry: tuple[kalman.Belief, Array], sample: Sample
    ) -> tuple[tuple[kalman.Belief, Array], None]:
        belief, log_likelihood = carry
        done = cycle(method, belief, sample, setting)
        return (done.predicted, log_likelihood + done.present * done.log_evidence), None

    lanes, setting, y, weights = _side_by_side(state, process, y, weights)
    start = kalman.from_arrays(lanes.mean, lanes.covariance), lanes.log_likelihood
    (belief, total), _ = scan_lanes(step, method, setting, start, Sample(channels(y), weights))
    mean, covariance = kalman.to_arrays(belief)
    lanes = lanes._replace(mean=mean, covariance=covariance, log_likelihood=total)
    return dataclasses.replace(state, lanes=regroup(lanes, 1, state.reference.shape))


def _side_by_side(
    state: FilterState, process: Array | None, y: Array, weights: Array
) -> tuple[Lanes, Setting, Array, Array]:
    """A lane for each hypothesis of each record, with its setting, samples and weights."""
    added = None if process is None else kalman.from_arrays(process[..., 0], process).covariance
    noise, added, y, weights = jax.tree.map(
        lambda leaf: jnp.repeat(leaf, state.reference.shape[1], axis=0),
        (state.noise, added, y, weights),
    )
    return (
        regroup(state.lanes, 2, (-1,)),
        Setting(state.reference.ravel(), noise, added),
        y,
        weights,
    )


def _likeliest(seen: Seen) -> Seen:
    """At each sample, what the likeliest hypothesis so far has seen."""

    def hypothesis(k: int) -> Seen:
        return jax.tree.map(lambda leaf: leaf[:, k], seen)

    best = hypothesis(0)
    for other in map(hypothesis, range(1, seen.amplitude.shape[1])):
        best = choose(other.log_likelihood > best.log_likelihood, other, best)
    return best
