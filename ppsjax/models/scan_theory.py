"""The predicted errors of Viterbi phase estimation, as mean squares in rad².

Source: Meer, "Phase sequence estimation for laser line-scan imagery in the presence of Rayleigh
fading", chapters III and V. Its figures divide these by `UNIFORM_MSE`. Its E/N₀ is our SNR.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..runtime.tracing import own_settings
from .bounds import from_db, q_function
from .checks import require_choice, require_integer
from .numerics import TAU

UNIFORM_MSE = math.pi**2 / 3


def _separation(levels: int, snr_db: ArrayLike, transition: str) -> Array:
    """The SNR times 1 − cos or 1 − sinc of the step between levels."""
    require_integer("levels", levels, 2)
    require_choice("transition", transition, ("step", "linear"))
    step = TAU / levels
    return from_db(snr_db) * (
        1 - (math.cos(step) if transition == "step" else math.sin(step) / step)
    )


def _constant_error_rate(separation: Array, transition: str) -> Array:
    return q_function(jnp.sqrt(separation * (1 if transition == "step" else 2)))


@own_settings
def predicted_mse(
    levels: int,
    snr_db: ArrayLike,
    transition: str = "step",
    fading: bool = False,
    *,
    boundary_noise: bool = False,
) -> Array:
    """Quantisation plus the likeliest error event: (70) and (64) for step and linear transitions
    at constant amplitude, (86) and (82) with Rayleigh `fading`. The thesis trusts it only where
    the argument of Q is above 3.

    It takes the true phase to lie on a level when it counts errors, and so misses the noise that
    carries a phase over the boundary between two. `boundary_noise` adds that: 1/(2·SNR).

    Args:
        levels: How many phases: the thesis's M.
        snr_db: In decibels, of any shape.
        transition: How the phase moves between samples: "step" or "linear".
        fading: Whether the amplitude is Rayleigh.
        boundary_noise: Whether to add that term.

    Returns:
        A mean square in rad², in the shape of `snr_db`.

    Examples:
        >>> print(round(float(pps.scan_theory.predicted_mse(15, 30.0)), 4))
        0.0146
    """
    separation = _separation(levels, snr_db, transition)
    if not fading:
        rate = _constant_error_rate(separation, transition)
    elif transition == "step":
        rate = 1 / (2 + 2 * separation)
    else:
        rate = 1 / (2 * (1 + separation / 2) ** 2)
    printed = UNIFORM_MSE * (1 + 22 * rate) / levels**2
    return printed + single_sample_crb(snr_db) if boundary_noise else printed


@own_settings
def mse_lower_bound(
    levels: int, snr_db: ArrayLike, transition: str = "step", fading: bool = False
) -> Array:
    """The larger of the quantisation error and that of the likeliest error event: (72) and (66).
    With `fading`, the Q function is averaged exactly over the Rayleigh amplitudes.

    Only the first term is a bound. The second is the error rate of a decision between two equally
    likely paths, but the estimator's prior favours the one that stays put, so it errs less often.
    For 3 levels at a low SNR that term even passes `UNIFORM_MSE`, which a blind guess achieves.
    So trust it where it equals π²/(3·levels²), which is where the argument of Q is above 1.73.

    Args:
        levels: How many phases: the thesis's M.
        snr_db: In decibels, of any shape.
        transition: How the phase moves between samples: "step" or "linear".
        fading: Whether the amplitude is Rayleigh.

    Returns:
        A mean square in rad², in the shape of `snr_db`.

    Examples:
        >>> print(round(float(pps.scan_theory.mse_lower_bound(15, 30.0)), 4))
        0.0146
    """
    separation = _separation(levels, snr_db, transition)
    mu = jnp.sqrt(separation / (2 + separation))
    if not fading:
        rate = _constant_error_rate(separation, transition)
    else:
        rate = (1 - mu) / 2 if transition == "step" else ((1 - mu) / 2) ** 2 * (2 + mu)
    return UNIFORM_MSE * jnp.maximum(1, 24 * rate) / levels**2


@own_settings
def single_sample_crb(snr_db: ArrayLike) -> Array:
    """The Cramér-Rao bound on a phase from one sample, 1/(2·SNR): (95).

    Args:
        snr_db: In decibels, of any shape.

    Returns:
        A mean square in rad², in the shape of `snr_db`.

    Examples:
        >>> print(round(float(pps.scan_theory.single_sample_crb(10.0)), 3))
        0.05
    """
    return 1 / (2 * from_db(snr_db))


@own_settings
def pll_variance(snr_db: ArrayLike) -> Array:
    """The thesis's linearised first-order loop, 1/SNR: (96). It is a formula, not a simulation.

    Args:
        snr_db: In decibels, of any shape.

    Returns:
        A mean square in rad², in the shape of `snr_db`.

    Examples:
        >>> print(round(float(pps.scan_theory.pll_variance(10.0)), 3))
        0.1
    """
    return 1 / from_db(snr_db)
