"""Noise models. These are white, and their density depends on |w| alone; see also `colour`."""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, PRNGKeyArray

from ..runtime.tracing import own_settings, widen
from .checks import Parameter, parameter, require_positive, require_range
from .numerics import abs2, inner, logarithm, phasor, quantile, scaled, stored
from .sums import totals


def _half_dimension(w: Array) -> float:
    return 1.0 if jnp.iscomplexobj(w) else 0.5


def normal_log_prob(power: Array, variance: ArrayLike, half_dimension: float) -> Array:
    """Log density of a Gaussian with E|w|² = variance at |w|² = power. `half_dimension` is 1/2
    for real noise and 1 for complex."""
    return -half_dimension * (power / variance + jnp.log(math.pi / half_dimension * variance))


class AbstractNoise(eqx.Module):
    """Subclass this with `log_prob`, `sample` and `power`, and your noise works in `simulate`,
    `log_likelihood`, `crb`, sweeps and the default estimator. Its fields are scalars.

    Examples:
        >>> class Laplace(pps.AbstractNoise):
        ...     width: float
        ...     def log_prob(self, w):
        ...         return -jnp.abs(w) / self.width - jnp.log(2 * self.width)
        ...     def sample(self, key, shape, dtype):
        ...         return self.width * jax.random.laplace(key, shape)
        ...     @property
        ...     def power(self):
        ...         return 2 * self.width**2
    """

    white: ClassVar[bool] = True

    @abc.abstractmethod
    def log_prob(self, w: Array) -> Array:
        """The log density of each sample of `w`, which may be real or complex."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Independent draws of a real or complex `dtype`."""

    @property
    @abc.abstractmethod
    def power(self) -> Array:
        """E|w|²."""

    @property
    def known(self) -> bool:
        """False if the parameters are left for an estimator to find."""
        return True

    def fit(self, residual: Array, weights: Array | None = None) -> Self:
        """This noise, with any parameters left out estimated from one record of `residual`."""
        return self

    def rescaled(self, factor: Array) -> "AbstractNoise":
        """The model of factor·w."""
        return _Rescaled(self, factor)

    def precision(self, w: Array) -> Array:
        """The weight that reweighted least squares gives each residual: 1/variance if Gaussian."""
        w = jnp.where(abs2(w) > 1e-20 * self.power, w, 1e-10 * jnp.sqrt(self.power))
        slope = jax.jvp(self.log_prob, (w,), (w,))[1]
        return -slope / (2 * _half_dimension(w) * inner(w, w))

    def information(self, real: bool) -> Array:
        """Fisher information for a shift along one real axis: the mean square of the autodiff
        score, by quadrature over the logarithm of |w|."""
        log_radius, step = jnp.linspace(-28.0, 10.0, 1217, retstep=True)
        radius = jnp.sqrt(self.power) * jnp.exp(log_radius)
        w = radius if real else radius + 0j
        log_density, score = jax.jvp(self.log_prob, (w,), (jnp.ones_like(w),))
        measure = 2 * radius if real else math.pi * radius**2  # Half of the ring: one axis of two.
        return step * jnp.sum(measure * jnp.exp(log_density) * score**2)


class _Rescaled(AbstractNoise):
    noise: AbstractNoise
    factor: Array

    def log_prob(self, w: Array) -> Array:
        return self.noise.log_prob(w / self.factor) - 2 * _half_dimension(w) * jnp.log(self.factor)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return self.factor * self.noise.sample(key, shape, dtype)

    @property
    def power(self) -> Array:
        return self.factor**2 * self.noise.power

    def rescaled(self, factor: Array) -> AbstractNoise:
        return _Rescaled(self.noise, self.factor * factor)


def _scale_variance(variance: Parameter | None, factor: Array) -> Array | None:
    return None if variance is None else variance * factor * factor


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal draws, made once however many kernels read them. Complex ones are by Box and
    Muller's method, whose one logarithm costs far less than two inverse error functions."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        return stored(jax.random.normal(key, shape, dtype))
    level, cycles = jax.random.uniform(key, (2, *shape), jnp.finfo(dtype).dtype)
    return stored(scaled(jnp.sqrt(-logarithm(1 - level)), phasor(cycles)))


def _floor(variance: Array) -> Array:
    """Keep a noiseless record's variance above zero."""
    return jnp.maximum(variance, jnp.finfo(variance.dtype).eps ** 2)


class GaussianNoise(AbstractNoise):
    """White Gaussian noise, real or circular complex.

    Args:
        variance: E|w|², for all records or for each. Leave it out to have it estimated.

    Examples:
        >>> print(pps.GaussianNoise(0.1).power)
        0.1
    """

    variance: Any = eqx.field(default=None, converter=parameter)

    def __check_init__(self) -> None:
        require_positive("variance", self.variance)

    @own_settings
    def log_prob(self, w: Array) -> Array:
        return normal_log_prob(abs2(w), self.variance, _half_dimension(w))

    @own_settings
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return jnp.sqrt(self.variance) * standard_normal(key, shape, dtype)

    @property
    def power(self) -> Array:
        return self.variance

    @property
    def known(self) -> bool:
        return self.variance is not None

    @own_settings
    def fit(self, residual: Array, weights: Array | None = None) -> "GaussianNoise":
        if self.known:
            return self
        residual, weights = _present(residual, weights)
        energy, mass = totals(weights * abs2(residual), weights)
        return GaussianNoise(_floor(energy / mass))

    def rescaled(self, factor: Array) -> "GaussianNoise":
        return jax.tree.map(lambda variance: _scale_variance(variance, factor), self)

    def precision(self, w: Array) -> Array:
        return jnp.broadcast_to(1 / self.variance, w.shape)

    def information(self, real: bool) -> Array:
        return (1 if real else 2) / self.variance


class ImpulsiveNoise(AbstractNoise):
    r"""A mixture of two Gaussians, $(1 - \epsilon)\,N(0, \sigma_1^2) + \epsilon\,N(0, \sigma_2^2)$.

    Leave all three arguments out to have them estimated from each record.

    Args:
        probability: $\epsilon$, the chance of an impulse in each sample.
        variance: $\sigma_1^2$, the power between impulses.
        impulse_variance: $\sigma_2^2$, the power of an impulse.

    Examples:
        >>> print(pps.ImpulsiveNoise(0.1, 0.25, 125.0).power)
        12.725

    Reference:
        Djeddi and Benidir, "A robust estimator for polynomial phase signals in non Gaussian noise
        using parallel unscented Kalman filters", (4).
    """

    probability: Any = eqx.field(default=None, converter=parameter)
    variance: Any = eqx.field(default=None, converter=parameter)
    impulse_variance: Any = eqx.field(default=None, converter=parameter)

    def __check_init__(self) -> None:
        require_range("probability", self.probability, 0, 1)
        require_positive("variance", self.variance)
        require_positive("impulse_variance", self.impulse_variance)
        if len(jax.tree.leaves(self)) not in (0, 3):
            raise ValueError(
                "give ImpulsiveNoise all of probability, variance and impulse_variance, "
                "or none of them to have them estimated"
            )

    def log_shares(self) -> tuple[Array, Array]:
        """log(1 − ε) and log ε, finite even at ε = 0 and 1."""
        epsilon = widen(self.probability)
        tiny = math.sqrt(jnp.finfo(epsilon.dtype).tiny)
        return jnp.log(jnp.maximum(1 - epsilon, tiny)), jnp.log(jnp.maximum(epsilon, tiny))

    def _joint(self, w: Array) -> tuple[Array, Array]:
        quiet, loud = self.log_shares()
        return (
            quiet + normal_log_prob(abs2(w), self.variance, _half_dimension(w)),
            loud + normal_log_prob(abs2(w), self.impulse_variance, _half_dimension(w)),
        )

    @own_settings
    def log_prob(self, w: Array) -> Array:
        return jnp.logaddexp(*self._joint(w))

    @own_settings
    def impulse_probability(self, w: Array) -> Array:
        """The posterior probability that each sample of `w` is an impulse."""
        quiet, loud = self._joint(w)
        return jax.nn.sigmoid(loud - quiet)

    def precision(self, w: Array) -> Array:
        impulse = self.impulse_probability(w)
        return (1 - impulse) / self.variance + impulse / self.impulse_variance

    @own_settings
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        choice, value = jax.random.split(key)
        impulse = jax.random.uniform(choice, shape) < self.probability
        variance = jnp.where(impulse, self.impulse_variance, self.variance)
        return jnp.sqrt(variance) * standard_normal(value, shape, dtype)

    @property
    def power(self) -> Array:
        return (1 - self.probability) * self.variance + self.probability * self.impulse_variance

    @property
    def known(self) -> bool:
        return self.variance is not None

    @own_settings
    def fit(self, residual: Array, weights: Array | None = None) -> "ImpulsiveNoise":
        """Estimate the three parameters from one record of noise, by expectation-maximisation."""
        if self.known:
            return self
        w, weights = _present(residual, weights)
        power = abs2(w)
        typical = _floor(quantile(power, weights > 0, 0.5))

        def maximise(impulse: Array) -> ImpulsiveNoise:
            # One imagined sample in each component keeps both alive in a record with no impulse.
            loud, quiet = weights * impulse, weights * (1 - impulse)
            return ImpulsiveNoise(
                (jnp.sum(loud) + 1) / (jnp.sum(weights) + 2),
                (jnp.sum(quiet * power) + typical) / (jnp.sum(quiet) + 1),
                (jnp.sum(loud * power) + 30 * typical) / (jnp.sum(loud) + 1),
            )

        def step(noise: ImpulsiveNoise, _: None) -> tuple[ImpulsiveNoise, None]:
            return maximise(noise.impulse_probability(w)), None

        return jax.lax.scan(step, maximise(power / (power + 15 * typical)), length=20)[0]

    def rescaled(self, factor: Array) -> "ImpulsiveNoise":
        if not self.known:
            return self
        variances = [_scale_variance(v, factor) for v in (self.variance, self.impulse_variance)]
        return ImpulsiveNoise(self.probability, *variances)


def _present(residual: Array, weights: Array | None) -> tuple[Array, Array]:
    """One record with its NaN samples set to zero and given no weight."""
    residual = widen(residual)
    if residual.ndim != 1:
        raise ValueError(f"fit takes one record, not shape {residual.shape}; use jax.vmap")
    missing = jnp.isnan(residual)
    given = 1.0 if weights is None else weights
    return jnp.where(missing, 0, residual), jnp.where(missing, 0.0, given)


def require_white(noise: AbstractNoise, user: str) -> None:
    """Raise if the noise is coloured."""
    if not noise.white:
        raise TypeError(
            f"{user} takes only white noise; the default method of estimate, and decompose, "
            "take ColouredNoise"
        )


def require_noise(noise: object, known: bool = False) -> None:
    """Raise unless `noise` is a noise model, with its parameters given if `known`."""
    if not isinstance(noise, AbstractNoise):
        raise TypeError(f"noise must be a model such as GaussianNoise(variance=0.1), not {noise!r}")
    if known and not noise.known:
        raise ValueError(f"noise needs its parameters here: give them to {type(noise).__name__}")
