"""A population of trials on the device, and the one program that moves it and runs the method."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from ...estimators.status import Status
from ...runtime.batching import choose, take
from ...runtime.compiling import compiled
from ...runtime.tracing import EDITION
from ..scenarios import Trial, as_key
from ..study import Case
from .moves import moved, riding

SIZE = 256  # Trials in a population, on every device, so that the answer is the same on each.


class Population(NamedTuple):
    """Trials that can be run at any SNR."""

    signals: UInt32[Array, "trials 2"]  # The key from which each is drawn.
    noise: Array


class Move(NamedTuple):
    """What a step does to the trials before it runs them."""

    seed: Any
    snr_db: Any
    reach: Any  # Of the move of each one's noise.
    redrawn: Bool[np.ndarray, " trials"]  # Which get a new signal too.


class Outcome(NamedTuple):
    """Of running some trials."""

    squares: Float[np.ndarray, "trials parameters"]
    is_outlier: Bool[np.ndarray, " trials"]
    is_ok: Bool[np.ndarray, " trials"]


def blank(case: Case) -> Population:
    """One that a move of full reach fills."""
    y = eqx.filter_eval_shape(case.trials, np.zeros(SIZE, int)).y
    return Population(*jax.device_put([np.zeros((SIZE, 2), np.uint32), np.zeros(y.shape, y.dtype)]))


def _trials_of(case: Case, population: Population, snr_db: Array) -> Trial:
    def of_one(seed: Array, w: Array) -> Trial:
        signal = case.scenario.draw(as_key(seed), case.noise).signal
        trial = case.scenario.noiseless(signal, case.amplitude(snr_db), case.noise)
        return case.scenario.plus(trial, riding(w, trial.y, case.noise))

    with EDITION(case.edition):
        return jax.vmap(of_one)(*population)


trials_of = compiled(_trials_of)


def _proposed(case: Case, population: Population, move: Move) -> Population:
    for_signals, for_noise = jax.random.split(as_key(move.seed))
    signals = jax.random.bits(for_signals, (SIZE, 2), np.uint32)
    with EDITION(case.edition):
        noise = jax.lax.cond(
            move.reach > 0,
            lambda w: moved(for_noise, w, case.noise, move.reach),
            lambda w: w,
            population.noise,
        )
    return Population(choose(jnp.asarray(move.redrawn), signals, population.signals), noise)


@functools.partial(compiled, effort="full")
def step(
    case: Case, population: Population, move: Move, judges: bool
) -> tuple[Population, Outcome]:
    """Move every trial and run it. A move is kept if the trial is an outlier. Unless it `judges`,
    no answer counts as ok, and the method's verdict is not worked out."""
    proposed = _proposed(case, population, move)
    trials = _trials_of(case, proposed, move.snr_db)
    score = case.scenario.score(case.run(trials), trials)
    is_ok = score.status == Status.OK if judges else jnp.zeros(SIZE, bool)
    outcome = Outcome(score.squares, score.outlier, is_ok)  # type: ignore[arg-type]
    return choose(score.outlier, proposed, population), outcome


@compiled
def members(first: Population, second: Population, places: np.ndarray) -> Population:
    """The trials at some places in two populations laid end to end."""
    return take(jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second), places)
