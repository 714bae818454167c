"""Honest intervals for a phase that is a polynomial plus something else.

Write the phase error in orthonormal polynomials, scaled so that noise gives each a variance of
one. The fit absorbs the modes up to its order, so their excess cannot be seen. But the next modes
can be, and phase noise, echoes and neglected terms each spread over the modes by a known law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...models import basis
from .covariance import significant

MODES = 14  # How many past the order are looked at.
_LEVELS = np.logspace(-0.5, 12, 51)  # The excess variances tried for the first of them.
# The excess falls with the degree as these powers: an echo, a phase walk, and a frequency walk or a
# smooth law that needs a higher order.
ANY_LAW = (0.0, 2.0, 4.0)
PHASE_WALK = (2.0,)
_LOG_ODDS = 4.2  # A record with none passes this about three times in 1,000.
# The prior log odds against a term of the next order, and against a step at any one place. Either
# moves the coefficients so far that, at better odds, the mean variance of clean records would rise
# by over a few percent.
_TERM_LOG_ODDS, _STEP_LOG_ODDS = 9.5, 13.0
_SHOWN = 5e-3  # From this probability, either shows in the misfit.


class Wander(NamedTuple):
    """What the modes past the order say."""

    present: Array
    excess: Float[Array, " terms"]  # The variance that each absorbed mode gains. Zero if absent.
    misfit: Array  # The modes' mean power, or one if absent.


def _shapes(order: int, count: int, slopes: tuple[float, ...]) -> np.ndarray:
    """For each law, the excess of modes 0 … order + count over that of mode order + 1."""
    k = np.arange(order + count + 1)
    walk = np.where(k == 0, 2 / 3, 1 / np.abs((2 * k - 1) * (2 * k + 3)))  # Exact for a walk.
    return (walk / walk[order + 1]) ** (np.array(slopes)[:, None] / 2)


def wander(
    modes: Float[Array, " modes"],
    order: int,
    slopes: tuple[float, ...],
    expected: Array | bool = False,
) -> Wander:
    """From the modes of degree order + 1 and up. The excess is averaged over the posterior of its
    law and level, so it allows for how little a dozen modes can tell. Where it is `expected`, any
    sign of it counts."""
    excess = (_LEVELS[:, None, None] * _shapes(order, len(modes), slopes)).reshape(
        -1, order + 1 + len(modes)
    )
    absorbed, seen = excess[:, : order + 1], excess[:, order + 1 :]
    # Against no excess. The common term Σ modes² is left out, so that a huge one costs no digits.
    log_likelihood = -(1 / (1 + seen) @ modes**2 + np.log1p(seen).sum(1)) / 2
    present = jnp.max(log_likelihood) + jnp.sum(modes**2) / 2 > jnp.where(expected, 0, _LOG_ODDS)
    posterior = jax.nn.softmax(log_likelihood)
    misfit = jnp.maximum(jnp.mean(modes**2), 1)
    return Wander(
        present, jnp.where(present, posterior @ absorbed, 0), jnp.where(present, misfit, 1)
    )


class Fault(NamedTuple):
    """Something that a score test finds in the residual, and that has also moved the fit."""

    shift: Array  # Of the fit, times the root of the fault's probability.
    misfit: Array  # Its squared score, or one if it is too unlikely.

    @staticmethod
    def of(score: Array, log_odds_against: float) -> "Fault":
        log_chance = jax.nn.log_sigmoid(score**2 / 2 - log_odds_against)
        is_shown = log_chance > np.log(_SHOWN)
        return Fault(is_shown * score * jnp.exp(log_chance / 2), jnp.where(is_shown, score**2, 1))


def next_term(modes: Float[Array, " modes"]) -> Fault:
    """An order that is one too low. The first mode past the order must stand out from the noise and
    from the other modes. The shift is in that mode."""
    others = jnp.mean(modes[1:] ** 2)
    level = jnp.sqrt(jnp.where(significant(others, len(modes) - 1), others, 1))
    fault = Fault.of(modes[0] / level, _TERM_LOG_ODDS)
    return fault._replace(shift=fault.shift * level)


def hidden_step(values: Float[Array, " blocks"], order: int) -> Fault:
    """A step in the phase, as a dropped sample leaves. `values` are the residual's, each of unit
    variance. The shift is in the modes that the fit absorbs."""
    blocks = len(values)
    design = basis.orthonormal(order, blocks) / np.sqrt(blocks)
    steps = np.tri(blocks, blocks - 1, -1)
    absorbed = design.T @ steps
    seen = steps - design @ absorbed
    size = np.linalg.norm(seen, axis=0)
    scores = values @ (seen / size)
    best = jnp.argmax(scores**2)
    fault = Fault.of(scores[best], _STEP_LOG_ODDS)
    return fault._replace(shift=fault.shift * jnp.asarray(absorbed / size)[:, best])
