"""How well a phase is known: the likelihood's curvature, widened by the competing forms.

In the modes of a `Law` the curvature is one. A form with the shrinkage s gives a mode the posterior
variance s, about a mean of its own. Averaging over the forms, each by its evidence, allows for a
term that was left out though it nearly paid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...engines import curves
from ...engines.curves import Stretch
from ...engines.linalg import weighted_fit
from ...models.numerics import TAU, phasor
from ..verdict.covariance import extra_scatter
from ..verdict.wander import ANY_LAW, MODES, next_term, wander
from .baseband import Baseband
from .forms import law_costs, law_priors
from .model import NO_LEADER, Component, Scene

_POINTS_A_TERM = 8  # At which the frequency's variance is worked out.
_BEATS = np.linspace(0.125, 1.5, 23)  # Cycles in the record. Components further apart are parted.
_RIVAL_LOG_ODDS = 4.0  # A beat that is less likely than the fitted envelope by more is ruled out.


class Doubt(NamedTuple):
    """What the residual shows of one component, beyond the likelihood's curvature."""

    extra: Float[Array, "terms terms"]  # What uneven noise adds to the covariance of the modes.
    beat: Float[Array, " samples"]  # What a hidden second component adds to the frequency's.


def doubt_of(scene: Scene, own: Component, base: Baseband) -> Doubt:
    """`base` is the record as the component sees it."""
    terms = len(own.law.fitted)
    series = curves.table(own.extent.position(jnp.arange(scene.size)), terms)
    design = series.T @ curves.to_series(own.law.factor, jnp.eye(terms))
    slope = (TAU * own.envelope()) ** 2
    extra = extra_scatter(design, slope * base.info, slope * base.scatter)
    return Doubt(extra, _beat_variance(scene, own, base))


def _beat_variance(scene: Scene, own: Component, base: Baseband) -> Array:
    """Two steady components, a and b, that are d apart give the same samples as one whose power is
    P = a² + b² + 2ab·cos(2πdn + φ). Its frequency differs from the stronger one's by
    d/2·(1 − (a² − b²)/P). This is the mean square of that, if some d explains the envelope."""
    is_sharp = own.window.ramps == 1
    stretch = Stretch(*jnp.where(is_sharp, jnp.stack(own.extent), jnp.stack(scene.span)))
    inside, envelope = stretch.holds(scene.size), own.envelope()
    position = stretch.position(jnp.arange(scene.size))

    def beating(cycles: Array) -> tuple[Array, Array]:
        beat = phasor(cycles * position / 2)
        design = jnp.stack([1 + 0 * position, beat.real, beat.imag], axis=1)
        # An error in the power is as large as the envelope times its error.
        weights = inside * scene.weights / (envelope**2 + own.typical_level() ** 2 / 100 + 1e-300)
        fitted = weighted_fit(design, envelope**2, weights)
        depth = jnp.hypot(fitted[1], fitted[2])
        mean = jnp.maximum(fitted[0], depth)
        power = jnp.maximum(design[:, 1:] @ fitted[1:] + mean, 1e-300)
        change = inside * jnp.sqrt(power) - envelope
        log_odds = change @ (base.along - base.info * change / 2)
        error = cycles / (2 * stretch.length) * (1 - jnp.sqrt(mean**2 - depth**2) / power)
        return log_odds, jnp.minimum(error**2, stretch.length**-2)

    def variance() -> Array:
        log_odds, squares = jax.vmap(beating)(jnp.asarray(_BEATS))
        return (jnp.max(log_odds) > -_RIVAL_LOG_ODDS) * (jax.nn.softmax(log_odds) @ squares)

    varies = own.present & ((own.form.envelope > 0) | ~jnp.all(is_sharp))
    return jax.lax.cond(
        varies & (stretch.length >= scene.span.length / 2), variance, lambda: 0 * envelope
    )


class Polynomial(NamedTuple):
    """A phase in powers of the sample's number."""

    coeffs: Float[Array, " terms"]
    covariance: Float[Array, "terms terms"]
    misfit: Array


def _covariance_of_modes(own: Component, least_degree: Array, extra: Array) -> Array:
    """About the fitted amounts. A harmonic's is that of its departure from its leader."""
    law = own.law
    is_free = own.form.leader == NO_LEADER
    costs = law_costs(law.measured - law.expected, own.extent, (least_degree, curves.SMOOTH))
    # The penalties are set against false alarms. But the more terms a law has needed, the less
    # likely that they end where they were cut off, so the evidence is tempered.
    temperature = jnp.clip(own.form.law, 3, curves.SMOOTH) - 2
    weights = jax.nn.softmax(-jnp.where(is_free, costs.own, costs.tied) / temperature)
    own_priors, tied_priors = law_priors(len(law.fitted))
    dropped = jnp.where(is_free, own_priors.dropped, tied_priors.dropped)
    apart = law.measured - dropped * (law.measured - law.expected) - law.fitted
    kept = 1 - weights @ dropped
    return jnp.diag(kept) + jnp.outer(kept, kept) * extra + (weights * apart.T) @ apart


def frequency_of(scene: Scene, own: Component, doubt: Doubt) -> tuple[Array, Array]:
    """The instantaneous frequency at each sample, which is not wrapped, and its variance."""
    terms = len(own.law.fitted)
    n = jnp.arange(scene.size, dtype=float)
    each_mode = curves.to_series(own.law.factor, jnp.eye(terms))
    series = each_mode @ own.law.fitted
    frequency = jax.jvp(
        lambda n: curves.evaluate(series, own.extent.position(n)), (n,), (jnp.ones_like(n),)
    )[1]

    points = _POINTS_A_TERM * terms
    edges = curves.table_on_host(np.linspace(-1, 1, points + 1), terms)
    slopes = each_mode.T @ np.diff(edges) * points / own.extent.length
    covariance = _covariance_of_modes(own, scene.degrees[0], doubt.extra)
    variance = jnp.sum(slopes * (covariance @ slopes), axis=0)
    place = jnp.clip((own.extent.position(n) + 1) * points / 2 - 0.5, 0, points - 1)
    below = jnp.minimum(place.astype(int), points - 2)
    variance = variance[below] + (variance[below + 1] - variance[below]) * (place - below)
    return frequency, variance + doubt.beat


def polynomial_of(
    own: Component, degree: Array | int, order: int, widens: Array | bool, extra: Array
) -> Polynomial:
    """The coefficients up to `order` of a phase of this `degree`. Where the user fixed the order,
    the modes beyond it show how far the phase wanders, which `widens` the covariance."""
    terms = order + 1
    law = own.law
    held = np.arange(terms) <= degree
    series = curves.to_series(law.factor[:terms, :terms], jnp.eye(terms) * held)
    convert = curves.to_powers(own.extent, order) @ series

    beyond = slice(terms, terms + MODES)
    modes = law.measured[beyond] / jnp.sqrt(1 + jnp.maximum(jnp.diag(extra)[beyond], 0))
    slow = wander(modes, order, ANY_LAW, own.form.envelope >= curves.SMOOTH)
    spread = jnp.diag(1 + widens * slow.excess) + extra[:terms, :terms]
    covariance, misfit = convert @ spread @ convert.T, slow.misfit
    if terms < curves.SMOOTH:  # The series then goes on with a polynomial of the next order.
        term = next_term((widens > 0) * modes)
        last = curves.to_series(law.factor[: terms + 1, : terms + 1], jnp.eye(terms + 1)[-1])
        shift = term.shift * (curves.to_powers(own.extent, terms) @ last)[:-1]
        covariance, misfit = covariance + jnp.outer(shift, shift), jnp.maximum(misfit, term.misfit)
    return Polynomial(convert @ law.fitted[:terms], (covariance + covariance.T) / 2, misfit)
