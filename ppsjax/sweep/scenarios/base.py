"""What a study simulates, how it calls a method, and how it scores the answer.

The noise is fixed and the SNR sets the amplitude: A² = SNR·E|w|².
"""

import abc
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import factorial

from ...estimators.limits import MAX_SAMPLES
from ...models.checks import (
    require_integer,
)
from ...models.noise import AbstractNoise
from ...models.numerics import added
from ...runtime.batching import GROWTH

_WORST_ERROR = 1e18  # Its square is finite, in 32 bits too.


class Draw(NamedTuple):
    """All that is random in one trial. It serves at any SNR."""

    signal: Any
    noise: Array


class Trial(NamedTuple):
    """One simulated record, what is true of it, and whatever else the method is told."""

    y: Array
    truth: Any
    extra: Any = None


class Score(NamedTuple):
    """A batch of trials, scored. An estimate that is not finite counts as zero, and an outlier."""

    errors: Array  # (trials, parameters).
    squares: Array
    outlier: Array
    status: Array


class AbstractScenario(eqx.Module):
    """The base of a study's `signal`."""

    samples: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_integer("samples", self.samples, 2, MAX_SAMPLES)

    @abc.abstractmethod
    def parameters(self) -> list[str]:
        """The names of what is scored. The last is the one of most interest."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, noise: AbstractNoise) -> Draw:
        """One trial's signal, and its samples of the study's noise."""

    @abc.abstractmethod
    def noiseless(self, signal: Any, amplitude: Array, noise: AbstractNoise) -> Trial:
        """The trial of a signal that was drawn, before its noise is added."""

    def other_noise(self) -> str | None:
        """What else is random from one sample to the next, besides the noise that is added."""
        return None

    def plus(self, trial: Trial, noise: Array) -> Trial:
        """A noiseless trial with these samples of the study's noise."""
        return trial._replace(y=added(trial.y, noise))

    def beside_noise(self, signal: Any, key: PRNGKeyArray, noise: AbstractNoise) -> Draw:
        """A signal with as many samples of the noise as its record has."""
        y = eqx.filter_eval_shape(self.noiseless, signal, jnp.ones(()), noise).y
        return Draw(signal, noise.sample(key, y.shape, y.dtype))

    @abc.abstractmethod
    def run(self, method: Any, trials: Trial, noise: AbstractNoise | None) -> Any:
        """The method's result for a batch of trials."""

    @abc.abstractmethod
    def score(self, result: Any, trials: Trial) -> Score:
        """Compare a batch of results with the truth."""

    @abc.abstractmethod
    def bound(self, trial: Trial, noise: AbstractNoise) -> Array:
        """The Cramér-Rao bound of each parameter in one trial."""

    @abc.abstractmethod
    def guess_squares(self, trial: Trial) -> Array:
        """The mean squared error of each parameter, for an answer that has lost the signal."""

    def reported(self, method: Any, beside: Iterable[Any], plot: Iterable[str]) -> list[str]:
        """The parameters that have rows for this method, given the study's methods and plot."""
        return self.parameters()

    def ziv_zakai(self, snr_db: list[float], noise: AbstractNoise) -> dict[str, list] | None:
        """That bound on some parameters at each SNR, if the scenario has it."""
        return None

    def growth(self) -> float:
        """The memory that drawing a trial takes, over that of its record."""
        return GROWTH

    def predicted(self, method: Any, snr_db: float) -> Array | None:
        """The MSE that theory predicts for this method, if any."""
        return None

    def has_curves(self, method: Any) -> bool:
        """Whether `curves` has something to show for this method."""
        return False

    def curves(self, result: Any, trial: Trial) -> tuple[str, Array, Array]:
        """For one trial's picture: a quantity's name, and its true and estimated track."""
        raise NotImplementedError


def as_key(seed: Array | np.ndarray) -> PRNGKeyArray:
    """The random key of two 32-bit words, whichever generator is JAX's default."""
    return jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")


def scored(errors: Array, truth: Array, outlier: Array, status: Array) -> Score:
    """The score of these errors. One that is not finite counts as an estimate of zero."""
    failed = ~jnp.isfinite(errors)
    errors = jnp.where(failed, -truth, jnp.clip(errors, -_WORST_ERROR, _WORST_ERROR))
    return Score(errors, errors**2, outlier | jnp.any(failed, axis=-1), status)


def guessed_terms(order: int) -> np.ndarray:
    """The variance of each coefficient, if it is uniform over the identifiable region."""
    return factorial(np.arange(order + 1)) ** -2 / 12


def terms_named(count: int) -> list[str]:
    """The names of the first coefficients."""
    return [f"u{k}" for k in range(count)]
