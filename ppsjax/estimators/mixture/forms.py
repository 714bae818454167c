"""The forms that an envelope and a phase may take, and the evidence for each."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines import curves
from ...engines.curves import SMOOTH, TERM_PENALTY, Priors, Stretch
from .harmonics import TIE_PENALTY
from .model import NO_LEADER, Form

Degrees = tuple[Array, Array | int]  # The least and the greatest. The latter may be `SMOOTH`.


def envelope_priors(terms: int) -> Priors:
    """A smooth envelope has any mean."""
    return curves.priors(terms, 1)


def law_priors(terms: int) -> tuple[Priors, Priors]:
    """For a phase of its own, which has any frequency and chirp rate, and for a harmonic's
    departure from its leader, which has any constant."""
    return curves.priors(terms, 3), curves.priors(terms, 1)


class LawCosts(NamedTuple):
    """The negative log evidence of each form of a phase; infinite where it is not allowed."""

    own: Array
    tied: Array


def law_costs(amounts: Array, extent: Stretch, degrees: Degrees) -> LawCosts:
    """A frequency and a chirp rate can each take about as many values as there are samples. A
    harmonic is in step with its leader, or drifts smoothly from it."""
    own, tied = law_priors(amounts.shape[-1])
    freedom = np.minimum(own.degree, 2) * (jnp.log(3 * extent.length) - TERM_PENALTY)
    is_allowed = (own.degree >= degrees[0]) & (own.degree <= degrees[1])
    may_tie = (tied.degree == 0) | ((tied.degree == SMOOTH) & (degrees[1] == SMOOTH))
    return LawCosts(
        jnp.where(is_allowed, own.costs(amounts) + freedom, jnp.inf),
        jnp.where(may_tie, tied.costs(amounts) + TIE_PENALTY, jnp.inf),
    )


def likeliest(
    amounts: tuple[Array, Array, Array],
    extent: Stretch,
    candidate: Form,
    degrees: Degrees,
    is_level: Array,
) -> tuple[Form, Array]:
    """The form with the most evidence, and its cost. The `amounts` are those of the envelope, of
    the phase, and of that of the `candidate`'s leader."""
    envelope, phase, guide = amounts
    priors = envelope_priors(len(envelope))
    level = jnp.where(is_level & (priors.degree > 0), jnp.inf, priors.costs(envelope))
    own = law_costs(phase, extent, degrees).own
    ratios = jnp.stack([candidate.ratio, 1])
    tied = law_costs(phase - ratios[:, None] * guide, extent, degrees).tied
    tied = jnp.where(candidate.leader == NO_LEADER, jnp.inf, tied)
    costs = jnp.vstack([level, own, tied])
    rows, least = jnp.argmin(costs, axis=1).astype(jnp.int32), jnp.min(costs, axis=1)
    kind = jnp.argmin(least[1:])  # Its own, a multiple of the leader's, or parallel to that.
    form = Form(
        envelope=rows[0],
        law=rows[1 + kind],
        leader=jnp.where(kind > 0, candidate.leader, NO_LEADER),
        ratio=jnp.where(kind == 2, 1, candidate.ratio),
    )
    return form, least[0] + least[1 + kind]


def dropped_by(form: Form, terms: int) -> tuple[Array, Array]:
    """The share of each mode of the envelope, and of the phase, that their priors take away."""
    own, tied = (jnp.asarray(priors.dropped)[form.law] for priors in law_priors(terms))
    envelope = jnp.asarray(envelope_priors(terms).dropped)[form.envelope]
    return envelope, jnp.where(form.leader == NO_LEADER, own, tied)
