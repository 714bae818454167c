"""The phase law and the envelope: the plainest curves that the data allow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ....engines import smoothing
from ....engines.smoothing import Stretch
from .pulse import PLAIN, Form

# A smooth law such as a hyperbola needs fewer terms as a polynomial than as a spline, so degrees
# past the greatest order are tried too.
MOST_DEGREE = 13
_DEGREE_PRICE = 4.5  # Log odds for each further term: three deviations.
_UNDER_SPLINE = 2  # The degree that a phase spline starts from, and leaves unpenalised.


class Laws(NamedTuple):
    """Which phase laws may be chosen."""

    least_degree: Array | int
    most_degree: Array | int
    terms: int  # More than any degree. It sets the shapes.
    splines: bool

    @staticmethod
    def of(order: int | None) -> "Laws":
        """Polynomials of the user's order or, with none, any law."""
        if order is None:
            return Laws(1, MOST_DEGREE, MOST_DEGREE + 1, splines=True)
        return Laws(order, order, order + 1, splines=False)


def choose_law(
    info: Array, pull: Array, stretch: Stretch, laws: Laws, price: Array
) -> tuple[Array, Form]:
    """The phase at every sample, and its form. A spline must win by the log odds `price`."""
    modes = smoothing.modes(info, pull, stretch, laws.terms)
    k = jnp.arange(laws.terms)
    gains = jnp.where(k > laws.least_degree, modes.amounts**2 / 2, 0)
    allowed = (k >= laws.least_degree) & (k <= laws.most_degree)
    # While other components are still in the noise, a term must earn more too.
    net = jnp.cumsum(gains) - k * jnp.maximum(_DEGREE_PRICE, price / 6)
    degree = jnp.argmax(jnp.where(allowed, net, -jnp.inf))
    polynomial = (modes.curve(degree), Form.plain(degree))
    if not laws.splines:
        return polynomial

    def contest() -> tuple[Array, Form]:
        base = modes.curve(_UNDER_SPLINE)
        spline = smoothing.spline(info, pull - info * base, stretch, _UNDER_SPLINE + 1)
        stiffness, evidence, charge = spline.likeliest()
        # The polynomial's evidence, were each term's size known beforehand to within a factor.
        each = gains - jnp.log1p(2 * gains) / 2 - 1
        rival = jnp.sum(jnp.where((k > _UNDER_SPLINE) & (k <= degree), each, 0))
        smooth = (base + spline.curve(stiffness), Form(jnp.int32(_UNDER_SPLINE), stiffness, charge))
        return jax.tree.map(
            lambda a, b: jnp.where(evidence > rival + price, a, b), smooth, polynomial
        )

    rough = smoothing.is_rough(info, pull - info * polynomial[0], stretch, price)
    return jax.lax.cond(rough | (degree > 9), contest, lambda: polynomial)


def fit_law(info: Array, pull: Array, stretch: Stretch, laws: Laws, form: Form) -> Array:
    """The phase in a form that has been chosen."""
    base = smoothing.modes(info, pull, stretch, laws.terms).curve(form.degree)
    return (
        _with_spline(base, info, pull, stretch, form, _UNDER_SPLINE + 1) if laws.splines else base
    )


def law_spline(info: Array, pull: Array, stretch: Stretch) -> smoothing.Spline:
    """The equations of a phase spline."""
    return smoothing.spline(info, pull, stretch, _UNDER_SPLINE + 1)


def _with_spline(
    base: Array, info: Array, pull: Array, stretch: Stretch, form: Form, differences: int
) -> Array:
    def bent() -> Array:
        spline = smoothing.spline(info, pull - info * base, stretch, differences)
        return base + spline.curve(form.stiffness)

    return jax.lax.cond(form.stiffness == PLAIN, lambda: base, bent)


def _multiple(info: Array, pull: Array, template: Array) -> Array:
    return template * jnp.sum(pull * template) / (jnp.sum(info * template**2) + 1e-30)


def choose_level(
    info: Array, pull: Array, stretch: Stretch, template: Array, price: Array
) -> tuple[Array, Form]:
    """A multiple of `template`, plus a spline if that wins by the log odds `price`."""
    base = _multiple(info, pull, template)
    left = pull - info * base

    def contest() -> tuple[Array, Form]:
        spline = smoothing.spline(info, left, stretch, differences=2)
        stiffness, evidence, charge = spline.likeliest()
        wins = evidence > price
        form = Form(jnp.int32(0), jnp.where(wins, stiffness, PLAIN), wins * (charge + 2))
        return base + jnp.where(wins, spline.curve(stiffness), 0), form

    rough = smoothing.is_rough(info, left, stretch, price)
    return jax.lax.cond(rough, contest, lambda: (base, Form.plain()))


def fit_level(info: Array, pull: Array, stretch: Stretch, template: Array, form: Form) -> Array:
    """The same in a form that has been chosen."""
    return _with_spline(_multiple(info, pull, template), info, pull, stretch, form, differences=2)
