"""The high-order ambiguity function and its relatives.

Multiplying a signal by its own conjugate τ samples earlier lowers its order by one. After m − 1
such steps it is a tone at m!·u_m·τ₁···τ_(m−1). Find that, take the term out, and repeat.
"""

import abc
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ....engines.linalg import pad_to
from ....engines.peak import analytic, tone_frequency, unit_power
from ....models.checks import require_integer
from ....models.noise import AbstractNoise
from ....models.numerics import phasor, turns, wrap
from ....runtime.batching import each
from ...records import Records
from ..method import AbstractMethod, Candidate

Signal = Complex[Array, " samples"]


def moment(z: Array, lags: Sequence[int]) -> Array:
    """The high-order instantaneous moment along the last axis."""
    for lag in lags:
        z = unit_power(z[..., lag:] * jnp.conj(z[..., :-lag]))
    return z


def best_lag(order: int, length: int) -> int:
    """About N/order, which gives the HAF its least variance."""
    return min(round(length / order), (length - 2) // max(order - 1, 1))


def haf_top(z: Signal, order: int) -> Array:
    """The top coefficient by the HAF at its best lag."""
    lag = best_lag(order, len(z))
    tone = tone_frequency(moment(z, [lag] * (order - 1))[None])
    return tone / (math.factorial(order) * float(lag) ** (order - 1))


class AbstractPeeling(AbstractMethod):
    """A method that finds the top coefficients, takes them out, and goes on with the rest."""

    @abc.abstractmethod
    def _top(self, z: Signal, order: int) -> Float[Array, " found"]:
        """One or more of the highest coefficients, ascending."""

    def check(self, order: int, length: int, noise: AbstractNoise) -> None:
        if length < 4 * order:
            raise ValueError(
                f"{type(self).__name__} needs {4 * order} samples for order {order}, not {length}; "
                "the default method needs fewer"
            )

    def fit(self, records: Records, order: int) -> Candidate:
        n = jnp.arange(records.length, dtype=float)

        def peel(z: Signal) -> Array:
            found: list[Array] = []
            while len(found) < order:
                degree = order - len(found)
                for k, term in enumerate(self._top(z, degree)[::-1]):
                    found.append(term)
                    z = z * phasor(-term * n ** (degree - k))
            return jnp.stack([turns(jnp.sum(z)), *found[::-1]])

        z = analytic(records.samples)
        return Candidate(each(peel, z, most=2**14 // records.length, growth=64))


class HAF(AbstractPeeling):
    """The high-order ambiguity function (HAF) at lags N/k, for each coefficient from the top down.

    It is valid while |u_k| < 1/(2·k!·(N/k)^(k−1)).

    Examples:
        >>> y = pps.PolynomialPhase([0.1, 0.1, 2e-3])(np.arange(40))
        >>> print(pps.estimate(y, 2, pps.HAF()).coeffs.round(6))
        [0.1   0.1   0.002]

    Reference:
        Peleg and Porat, "Estimation and classification of polynomial-phase signals".
    """

    def _top(self, z: Signal, order: int) -> Array:
        return haf_top(z, order)[None]


def default_lags(order: int, length: int) -> list[list[int]]:
    """Four sets of lags with about the same product. For 199 samples and orders 3 and 5 they are
    those of McKilliam and others."""
    table: dict[int, list[list[float]]] = {
        1: [[]],
        2: [[1], [4 / 5], [5 / 8], [1 / 2]],
        3: [[1, 1], [2 / 3, 3 / 2], [6 / 11, 11 / 6], [1 / 2, 2]],
    }
    ratios = table.get(
        order, [[], [4 / 5, 5 / 4], [4 / 5, 5 / 4, 5 / 8, 8 / 5], [5 / 8, 8 / 5, 1 / 2, 2]]
    )
    sets = [([1.0] * order + r)[len(r) + 1 :] for r in ratios]
    lags = [[max(1, round(best_lag(order, length) * x)) for x in ratio] for ratio in sets]
    return [lag for lag in lags if sum(lag) < length - 1]


class PHAF(AbstractPeeling):
    """The product of the HAFs of several sets of lags, scaled so that their peaks line up. Valid
    over the HAF's range.

    Args:
        lags: The sets for the top coefficient, with order − 1 lags in each, in samples.

    Examples:
        >>> method = pps.PHAF(lags=[(66, 66), (44, 99)])

    Reference:
        Barbarossa, Scaglione and Giannakis, "Product high-order ambiguity function for
        multicomponent polynomial-phase signal modeling", IEEE Transactions on Signal Processing,
        1998.
    """

    lags: tuple[tuple[int, ...], ...] | None = eqx.field(
        default=None, static=True, converter=lambda sets: sets and tuple(map(tuple, sets))
    )

    def check(self, order: int, length: int, noise: AbstractNoise) -> None:
        super().check(order, length, noise)
        for lags in self.lags or ():
            for lag in lags:
                require_integer("lags", lag, 1)
            if len(lags) != order - 1 or sum(lags) > length - 2:
                raise ValueError(
                    f"each set of lags needs {order - 1} entries that sum to under {length - 1}, "
                    f"not {lags}"
                )

    def _top(self, z: Signal, order: int) -> Array:
        given = self.lags and len(self.lags[0]) == order - 1
        sets = self.lags if self.lags and given else default_lags(order, len(z))
        longest = len(z) - min(map(sum, sets))
        moments = jnp.stack([pad_to(moment(z, lags), longest) for lags in sets])
        products = np.array([math.prod(map(float, lags)) for lags in sets])
        tone = tone_frequency(moments, products / products[0])
        return tone[None] / (math.factorial(order) * products[0])


class ZhouWang(AbstractPeeling):
    """The HAF at the coprime lags N/k and N/k + 1, whose two aliased frequencies are joined by
    Bézout's identity. Valid over the whole identifiable region, but only at a high SNR.

    Examples:
        >>> method = pps.ZhouWang()

    Reference:
        Zhou and Wang, "Exploring lag diversity in the high-order ambiguity function for
        polynomial phase signals".
    """

    def check(self, order: int, length: int, noise: AbstractNoise) -> None:
        super().check(order, length, noise)
        if order and (order - 1) * (length // order + 1) > length - 2:
            raise ValueError(f"ZhouWang needs {order * (order + 1)} samples for order {order}")

    def _top(self, z: Signal, order: int) -> Array:
        if order == 1:
            return haf_top(z, 1)[None]
        lags = (len(z) // order, len(z) // order + 1)
        tones = jnp.stack([tone_frequency(moment(z, [lag] * (order - 1))[None]) for lag in lags])
        p, q = (lag ** (order - 1) for lag in lags)
        # Each tone is p·x or q·x modulo 1, for x = order!·u. The whole number q·tone₁ − p·tone₂
        # tells how many cycles each has lost; then both are averaged.
        lost = jnp.rint(float(q) * tones[0] - float(p) * tones[1])
        first = -wrap(lost * float(pow(q, -1, p)) / p) * p if p > 1 else 0 * lost
        cycles = jnp.rint(jnp.stack([first, (jnp.rint(first) * q + lost) / p]))
        x = wrap(jnp.mean((tones + cycles) / np.array([p, q], float)))
        return x[None] / math.factorial(order)
