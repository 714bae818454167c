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
from ..verdict.wander import ANY_LAW, MODES, wander
from .forms import law_costs, law_priors
from .model import NO_LEADER, Component, Scene

_POINTS_A_TERM = 8  # At which the frequency's variance is worked out.


class Polynomial(NamedTuple):
    """A phase in powers of the sample's number."""

    coeffs: Float[Array, " terms"]
    covariance: Float[Array, "terms terms"]
    misfit: Array


def _covariance_of_modes(own: Component, least_degree: Array) -> Array:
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
    return jnp.diag(1 - weights @ dropped) + (weights * apart.T) @ apart


def frequency_of(scene: Scene, own: Component) -> tuple[Array, Array]:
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
    variance = jnp.sum(slopes * (_covariance_of_modes(own, scene.degrees[0]) @ slopes), axis=0)
    place = jnp.clip((own.extent.position(n) + 1) * points / 2 - 0.5, 0, points - 1)
    below = jnp.minimum(place.astype(int), points - 2)
    return frequency, variance[below] + (variance[below + 1] - variance[below]) * (place - below)


def polynomial_of(
    own: Component, degree: Array | int, order: int, widens: Array | bool
) -> Polynomial:
    """The coefficients up to `order` of a phase of this `degree`. Where the user fixed the order,
    the modes beyond it show how far the phase wanders, which `widens` the covariance."""
    terms = order + 1
    law = own.law
    held = np.arange(terms) <= degree
    series = curves.to_series(law.factor[:terms, :terms], jnp.eye(terms) * held)
    convert = curves.to_powers(own.extent, order) @ series
    slow = wander(
        law.measured[terms : terms + MODES], order, ANY_LAW, own.form.envelope >= curves.SMOOTH
    )
    covariance = (convert * (1 + widens * slow.excess)) @ convert.T
    return Polynomial(convert @ law.fitted[:terms], (covariance + covariance.T) / 2, slow.misfit)
