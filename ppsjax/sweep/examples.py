"""Every method on a typical problem, as a function of its samples, and three typical sweeps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ppsjax as pps

from ..models.numerics import phasor
from ..runtime.devices import power_of_two, room

# Those of the papers on the parallel UKF and on the array.
PAPER_CHIRP = np.array([np.pi / 2, 0.1, 1.25e-3]) / (2 * np.pi)
MIXTURE = pps.ImpulsiveNoise(0.1, 0.25, 125.0)
ARRAY: dict[str, Any] = {"array": pps.UniformLinearArray(1.5, 1500.0), "sample_rate": 250.0}
ARRAY_CHIRP = np.array([0.1, 0.8, 0.0016])
NOISE = pps.GaussianNoise(0.1)
CHIRP_METHODS = ("LSU", "LSUEKF", "HAF", "PHAF", "CPF", "ZhouWang", "QML", "ProductCPFHAF")
TRACKERS = ("Viterbi", "PhaseSmoother", "JointSmoother", "PLL")
NAMES = (
    "default",
    *CHIRP_METHODS,
    "PUKF",
    "PEKF",
    "UKF",
    "EKF",
    "array default",
    "ArrayEKF",
    "JAHOCE",
    *TRACKERS,
    "decompose",
    "track_image",
    "track_frequency",
    "fit_model",
    "in ranges",
)
SWEEPS: dict[str, tuple[Any, dict[str, Any]]] = {
    "A sweep of the default": (pps.Chirps(3, 199), {"default": None}),
    "A sweep of LSUEKF": (pps.Chirps(3, 199), {"LSUEKF": pps.LSUEKF()}),
    "A sweep of Viterbi": (
        pps.PhaseScans(100),
        {"Viterbi": pps.Viterbi(levels=15, step_variance=np.array(0.1))},
    ),
}
_FILLS_A_CPU, _FILLS_A_CARD = 2**19, 2**23  # Samples.


class Hyperbolic(pps.AbstractSignal):
    """A sweep whose period grows steadily, as sonars use."""

    first: float
    bend: float

    def __call__(self, n: jax.Array) -> jax.Array:
        return phasor(self.first / self.bend * jnp.log1p(self.bend * n))


def filling(name: str) -> int:
    """Enough trials to show the default device's throughput, in about a second."""
    samples = (_FILLS_A_CARD if room() else _FILLS_A_CPU) * jax.local_device_count()
    if name in SWEEPS:
        return 16 * power_of_two(samples / SWEEPS[name][0].samples)
    work = (
        32 if name in ("decompose", "JointSmoother", "fit_model") else 1
    )  # For a sample, beside the others.
    return power_of_two(samples / (work * jax.eval_shape(lambda: case(name, 1)[1]).size))


def case(name: str, trials: int, seed: int = 0, stretch: int = 1) -> tuple[Callable, jax.Array]:
    """A function from samples to a result, and samples for it, `stretch` times the usual length."""
    key = jax.random.key(seed)
    if name == "track_image":
        z = pps.simulate(key, pps.PolynomialPhase([0.0, 0.01]), NOISE, 32 * stretch, 32 * trials)
        return pps.track_image, z.reshape(trials, 32, -1).astype(np.complex64)
    if name == "decompose":
        both = pps.PolynomialPhase([0.0, 0.1]) + pps.PolynomialPhase([0.0, 0.3, -1e-4 / stretch])
        return pps.decompose, pps.simulate(key, both, NOISE, 256 * stretch, trials)
    if name == "track_frequency":
        z = pps.simulate(
            key, pps.PolynomialPhase([0, 0.1, 1e-6 / stretch]), NOISE, 2048 * stretch, trials
        )
        return lambda z: pps.track_frequency(z, (0.05, 0.15)), z
    if name == "fit_model":
        sweep = Hyperbolic(0.3, 0.008 / stretch)
        ranges = {"first": (0.25, 0.45), "bend": (0.002 / stretch, 0.02 / stretch)}
        y = pps.simulate(key, sweep, NOISE, 256 * stretch, trials)
        return lambda y: pps.fit_model(y, sweep, ranges), y
    if name == "in ranges":  # A radar's cube, in which one cell in 64 holds a target.
        target = pps.PolynomialPhase([0.0, 0.1], 1.0 * (np.arange(trials) % 64 == 0))
        limits = [(-0.5, 0.5), (-4e-5 / stretch**2, 4e-5 / stretch**2)]
        y = pps.simulate(key, target, NOISE, 512 * stretch)
        return lambda y: pps.estimate(y, 2, ranges=limits, false_alarm=1e-6), y
    method: Any = None if "default" in name else getattr(pps, name)
    if name in TRACKERS:
        z = pps.simulate(key, pps.PolynomialPhase([0.0, 0.01]), NOISE, 100 * stretch, trials)
        tracker = method(step_variance=0.1)
        return lambda z: pps.track_phase(z, tracker, 1.0, NOISE), z.astype(np.complex64)
    method = method and method()
    if name in ("array default", "ArrayEKF", "JAHOCE"):
        signal: pps.AbstractSignal = pps.ArraySignal(
            ARRAY_CHIRP / [1, 1, stretch], 0.7, sensors=10, **ARRAY
        )
        y = pps.simulate(key, signal, NOISE, 256 * stretch, trials)
        return lambda y: pps.estimate_array(y, 2, method=method, **ARRAY), y
    if name in ("PUKF", "PEKF", "UKF", "EKF"):
        signal = pps.PolynomialPhase(PAPER_CHIRP / [1, 1, stretch], 3.0, real=True)
        y = pps.simulate(key, signal, MIXTURE, 1000 * stretch, trials)
        return lambda y: pps.estimate(y, 2, method, MIXTURE), y
    length = 199 * stretch
    signal = pps.PolynomialPhase([0.25, 0.25, 1 / (8 * length), 1 / (24 * length**2)])
    return lambda y: pps.estimate(y, 3, method), pps.simulate(key, signal, NOISE, length, trials)


def answer_of(result: Any) -> tuple[np.ndarray, np.ndarray | float]:
    """What a result says, and by how much two devices may differ in it."""
    if hasattr(result, "frequency_std"):
        return np.asarray(result.frequency), 0.1 * np.nan_to_num(result.frequency_std)
    if isinstance(result, pps.ModelFit):
        return np.asarray(result.signal.first), 0.1 * np.nan_to_num(result.std["first"])
    if hasattr(result, "coeffs"):
        return np.asarray(result.coeffs), 0.1 * np.nan_to_num(result.std)
    return np.exp(1j * np.asarray(result.phase)), 0.01
