"""Harmonics: components whose phases are in the ratio of small whole numbers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .model import NO_LEADER, Component, Form

HIGHEST_LEADER = 4  # The highest harmonic that the strongest of a family is taken to be,
HIGHEST = 8  # and that any member is.
RATIOS = np.unique(np.arange(1, HIGHEST + 1)[:, None] / np.arange(1, HIGHEST_LEADER + 1))
RATIOS = RATIOS[RATIOS != 1]
_POINTS = 64  # At which two frequencies are compared.
MISTUNING = 0.02  # RMS. Neighbouring ratios are 6% apart or more.
_UNSWEPT_SHARE = 0.05  # Of the variance of a frequency, that a multiple of its kin's may leave.
TIE_PENALTY = math.log(len(RATIOS))


def _misfits(others: Component, own: Component) -> tuple[Array, Array]:
    """How far its frequency is from each multiple of each other's, and from its own mean there.
    Both are mean squares, over that of the frequency."""
    n = jnp.linspace(1, len(own.phase) - 1, _POINTS).astype(int)
    weights = own.envelope()[n] * others.envelope()[:, n]
    mine, theirs = (x.phase[..., n] - x.phase[..., n - 1] for x in (own, others))
    products = jnp.stack(jnp.broadcast_arrays(1, mine, mine**2, mine * theirs, theirs**2))
    mass, total, square, product, their_square = jnp.sum(weights**2 * products, -1, keepdims=True)
    misfits = (square - 2 * RATIOS * product + RATIOS**2 * their_square) / square
    is_heard = others.present[:, None] & (square > 0)
    return jnp.where(is_heard, misfits, jnp.inf), 1 - total**2 / (mass * square)


def likeliest_leader(others: Component, own: Component, slot: Array) -> Form:
    """Its form as a follower of the component that it is most nearly a multiple of. Whether it is
    one is for the score to say."""
    has_followers = jnp.any(others.present & (others.form.leader == slot))
    leads = (others.energy > has_followers * own.energy) & (others.form.leader == NO_LEADER)
    leads &= jnp.arange(len(leads)) != slot
    misfits = jnp.where(leads[:, None], _misfits(others, own)[0], jnp.inf)
    leader, which = jnp.divmod(jnp.argmin(misfits).astype(jnp.int32), len(RATIOS))
    leader = jnp.where(jnp.min(misfits) < jnp.inf, leader, NO_LEADER)
    return own.form._replace(leader=leader, ratio=jnp.asarray(RATIOS)[which])


def numbered(components: Component) -> tuple[Array, Array]:
    """For each slot, that of the strongest in its family, and its harmonic number. Two steady tones
    are often near some ratio by chance, so kin must be tied, or sweep alike."""
    slots, tie = jnp.arange(len(components.energy)), components.form.leader
    misfits, sweeps = jax.vmap(_misfits, (None, 0))(components, components)
    misfit = jnp.min(misfits, axis=-1)
    law = jnp.where(tie == NO_LEADER, slots, tie)
    are_alike = (law[:, None] == law) | (misfit < _UNSWEPT_SHARE * sweeps[..., 0])
    are_kin = are_alike & (misfit < MISTUNING**2) & (components.energy > components.energy[:, None])
    has_kin = components.present & jnp.any(are_kin, axis=1)
    leader = jnp.where(has_kin, jnp.argmax(are_kin * components.energy, axis=1), slots)
    ratio = jnp.where(has_kin, jnp.asarray(RATIOS)[jnp.argmin(misfits[slots, leader], axis=-1)], 1)
    leader, ratio = leader[leader], ratio * ratio[leader]

    # The leader's number is the lowest that makes the most of its family's numbers whole.
    numbers = np.arange(1, HIGHEST_LEADER + 1)[:, None] * ratio
    is_whole = jnp.abs(numbers - jnp.rint(numbers)) < 1e-6
    own = jnp.argmax(jnp.sum(is_whole[:, None] & (leader[:, None] == leader), axis=-1), axis=0)
    belongs = is_whole[own, slots]
    number = jnp.where(belongs, jnp.rint(numbers[own, slots]), 1).astype(jnp.int32)
    return jnp.where(belongs, leader, slots), number
