"""Harmonics: components whose phases are in the ratio of small whole numbers."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .model import NO_LEADER, Component, Form

_HIGHEST_LEADER = 4  # The highest harmonic that the strongest of a family is taken to be,
_HIGHEST = 8  # and that any member is.
RATIOS = np.unique(np.arange(1, _HIGHEST + 1)[:, None] / np.arange(1, _HIGHEST_LEADER + 1))
RATIOS = RATIOS[RATIOS != 1]
_POINTS = 64  # At which two frequencies are compared.
_MISTUNING = 0.02  # RMS. Neighbouring ratios are 6% apart or more.
TIE_PENALTY = math.log(len(RATIOS))


def likeliest_leader(others: Component, own: Component, slot: Array) -> Form:
    """Its form as a harmonic of the component that it is most nearly a multiple of.
    Whether it is one is for the score to say."""
    n = jnp.linspace(1, len(own.phase) - 1, _POINTS).astype(int)
    weights = own.window(n) * others.window(n) * others.level[:, n] ** 2
    mine, theirs = (x.phase[..., n] - x.phase[..., n - 1] for x in (own, others))
    products = jnp.stack([0 * theirs + mine**2, mine * theirs, theirs**2])
    square, product, their_square = jnp.sum(weights * products, -1, keepdims=True)
    misfit = (square - 2 * RATIOS * product + RATIOS**2 * their_square) / square

    has_followers = jnp.any(others.present & (others.form.leader == slot))
    leads = (others.energy > has_followers * own.energy) & (others.form.leader == NO_LEADER)
    leads &= jnp.arange(len(leads)) != slot
    misfit = jnp.where(leads[:, None] & (square > 0), misfit, jnp.inf)
    leader, which = jnp.divmod(jnp.argmin(misfit).astype(jnp.int32), len(RATIOS))
    return own.form._replace(
        leader=jnp.where(jnp.min(misfit) < jnp.inf, leader, NO_LEADER),
        ratio=jnp.asarray(RATIOS)[which],
        is_harmonic=jnp.min(misfit) < _MISTUNING**2,
    )


def numbered(components: Component) -> tuple[Array, Array]:
    """For each slot, that of its family's leader, and its harmonic number."""
    form = components.form
    slots = jnp.arange(len(form.leader))
    is_tied = components.present & form.is_harmonic
    leader = jnp.where(is_tied, form.leader, slots)
    ratio = jnp.where(is_tied, form.ratio, 1)
    leader, ratio = leader[leader], ratio * ratio[leader]  # A leader may since have been tied.

    # The leader's number is the lowest that makes the most of its family's numbers whole.
    numbers = np.arange(1, _HIGHEST_LEADER + 1)[:, None] * ratio
    is_whole = jnp.abs(numbers - jnp.rint(numbers)) < 1e-6
    own = jnp.argmax(jnp.sum(is_whole[:, None] & (leader[:, None] == leader), axis=-1), axis=0)
    belongs = is_whole[own, slots]
    number = jnp.where(belongs, jnp.rint(numbers[own, slots]), 1).astype(jnp.int32)
    return jnp.where(belongs, leader, slots), number
