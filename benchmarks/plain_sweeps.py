"""A whole sweep, beside the same sweep as one would write it with JAX and dynamax."""

import jax
import jax.numpy as jnp
import numpy as np

import ppsjax as pps

from .common import report, seconds, study_rows
from .peers import CUBIC, DEVIATIONS, TAU, dynamax_filter, i_and_q, pascal, trellis

TRIALS, CHUNK = 32_768, 2048


def plainly(squared_errors, snrs, seed):
    """The MSE at each SNR. `squared_errors(key, amplitude)` runs one chunk."""
    program = jax.jit(lambda key, amplitude: squared_errors(key, amplitude).mean())
    keys = jax.random.split(jax.random.key(seed), (len(snrs), TRIALS // CHUNK))

    def sweep():
        amplitudes = 10 ** (np.array(snrs) / 20)
        means = [[program(key, a) for key in row] for row, a in zip(keys, amplitudes)]
        return np.mean(jax.device_get(means), axis=1)

    return sweep


def race(name, ours, theirs):
    mine, peer = seconds(ours, theirs, repeats=3)
    report(f"{name}: the worst ratio of the two MSEs", max(ours() / theirs()), high=1.05)
    report(f"  {3 * TRIALS / mine:,.0f} trials a second; times as fast", peer / mine)


def viterbi(seed):
    """A random walk under Rayleigh fading. Both are told the amplitudes and the noise."""
    from dynamax.hidden_markov_model import hmm_posterior_mode

    (grid, moves), snrs, shape = trellis(15), [0, 10, 20], (CHUNK, 100)

    def squared_errors(key, amplitude):
        start, walk, fade, hiss = jax.random.split(key, 4)
        phase = jnp.cumsum(0.1**0.5 * jax.random.normal(walk, shape), axis=1)
        phase += TAU * jax.random.uniform(start, (CHUNK, 1))
        level = amplitude * jax.random.rayleigh(fade, 0.5**0.5, shape)
        z = level * jnp.exp(1j * phase) + jax.random.normal(hiss, shape, complex)
        scores = 2 * ((level * z)[..., None] * np.exp(-1j * grid)).real
        path = jax.vmap(lambda x: hmm_posterior_mode(jnp.ones(15) / 15, moves, x))(scores)
        return jnp.angle(jnp.exp(1j * (jnp.asarray(grid)[path] - phase))) ** 2

    def ours():
        scans, method = pps.PhaseScans(100, fading=True), pps.Viterbi(15, 0.1)
        rows = study_rows(scans, method, snrs, TRIALS, seed, shortcuts=True, noise_known=True)
        return np.array([row["mse"] for row in rows])

    race("Viterbi", ours, plainly(squared_errors, snrs, seed))


def ekf(seed):
    """A cubic phase. dynamax cannot search, so it starts at the truth, and is told the amplitude
    and the noise. Ours is told nothing."""
    snrs, wave = [10, 15, 20], np.exp(1j * TAU * np.polyval(CUBIC[::-1], np.arange(199)))
    variances = (10 * DEVIATIONS) ** 2  # So wide that its start does not lower its error.

    def squared_errors(key, amplitude):
        y = wave + jax.random.normal(key, (CHUNK, 199), complex) / amplitude
        run = dynamax_filter(CUBIC, variances, pascal(4), i_and_q, 0.5 / amplitude**2)
        return (run(jnp.stack([y.real, y.imag], axis=-1))[:, 3] - CUBIC[3]) ** 2

    def ours():
        rows = study_rows(
            pps.Chirps(3, 199, CUBIC), pps.LSUEKF(), snrs, TRIALS, seed, shortcuts=True
        )
        return np.array([row["mse"] for row in rows if row["parameter"] == "u3"])

    race("LSUEKF", ours, plainly(squared_errors, snrs, seed))


def both(seed):
    viterbi(seed)
    ekf(seed)


GROUPS = {"plain-sweeps": both}
