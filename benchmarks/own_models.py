"""The search within ranges, beside a bank of matched filters, Stingray and SciPy."""

import logging
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, optimize

import ppsjax as pps

from .common import recordings_folder, report

N = 256


def turn(cycles, library=jnp):
    return library.exp(2j * np.pi * cycles)


def hyperbolic(first, last, t, library=jnp):
    bend = (first / last - 1) / N
    return turn(first / bend * library.log1p(bend * t), library)


def rotor(carrier, swing, rate, angle, t, library=jnp):
    blade = library.sin(2 * np.pi * (rate * (t - N / 2) + angle))
    return turn(carrier * t + swing / (2 * np.pi * rate) * blade, library)


class Hyperbolic(pps.AbstractSignal):
    first: float = 0.3
    last: float = 0.1

    def __call__(self, t):
        return hyperbolic(self.first, self.last, t)


class Rotor(pps.AbstractSignal):
    carrier: float = 0.0
    swing: float = 0.1
    rate: float = 0.01
    angle: float = 0.0

    def __call__(self, t):
        return rotor(self.carrier, self.swing, self.rate, self.angle, t)


class Sweep(pps.AbstractSignal):
    hertz: float = 1.0
    octaves: float = 1.0  # In a second.

    def __call__(self, t):
        growth = np.log(2) * self.octaves
        return turn(self.hertz * jnp.expm1(growth * t) / growth)


BLADE = {"carrier": (-0.2, 0.2), "swing": (0.02, 0.15), "rate": (1.5 / N, 5 / N), "angle": (0, 1)}
MODELS = {
    "hyperbolic": (Hyperbolic(), hyperbolic, {"first": (0.25, 0.45), "last": (0.05, 0.2)}, -8),
    "rotor": (Rotor(), rotor, BLADE, -5),
}


def white(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def timed(run):
    """Its result, and the processor's seconds once it is compiled."""
    jax.block_until_ready(run())
    began = time.process_time()
    return jax.block_until_ready(run()), time.process_time() - began


def models(seed, trials=400, evolved=40):
    """Differential evolution climbs the same likelihood, with a population five times its usual."""
    rng, t = np.random.default_rng(seed), np.arange(N, dtype=float)
    for name, (model, wave, ranges, snr_db) in MODELS.items():
        low, high = np.array(list(ranges.values())).T
        truth = low + (high - low) * rng.uniform(0.03, 0.97, (trials, len(low)))
        clean = wave(*truth.T[..., None], t, np)
        y = 10 ** (snr_db / 20) * turn(rng.random((trials, 1)), np) * clean + white(rng, trials, N)

        def is_right(values, wave=wave, clean=clean):
            fitted = wave(*values.T[..., None], t, np)
            return abs(np.mean(fitted.conj() * clean[: len(values)], axis=1)) ** 2 > 0.6

        def evolve(record, wave=wave, ranges=ranges):
            def loss(tried):
                return -abs(wave(*tried[..., None], t, np).conj() @ record)

            settings = {"vectorized": True, "updating": "deferred", "popsize": 75, "rng": rng}
            return optimize.differential_evolution(loss, list(ranges.values()), **settings).x

        found, taken = timed(lambda y=y, m=model, r=ranges: pps.fit_model(y, m, r))
        values, std = (
            np.stack([get(field) for field in ranges], axis=1)
            for get in (lambda field, f=found: getattr(f.signal, field), found.std.get)
        )
        right, ok, what = is_right(values), np.asarray(found.ok), f"{name} at {snr_db} dB"
        report(f"{what}: right", right.mean(), 0.95)
        report(f"{what}: ok", ok.mean(), 0.9)
        report(f"{what}: wrong and ok", np.mean(ok & ~right), high=0.015)
        report(f"{what}: intervals cover", np.mean((abs(values - truth) < 1.96 * std)[ok]), 0.89)
        report(f"{what}: ms a record", 1e3 * taken / trials)
        began = time.process_time()
        values = np.array([evolve(record) for record in y[:evolved]])
        report("  differential_evolution: right", is_right(values).mean())
        report(
            "  differential_evolution: ms a record", 1e3 * (time.process_time() - began) / evolved
        )


def cube(seed, length=512, cells=8192):
    """Detections at a false-alarm rate of 1%. The bank's threshold is set from noise alone."""
    rng, n, most = np.random.default_rng(seed), np.arange(length), 11 / length**2
    dechirps = turn(-np.linspace(-most, most, 23)[:, None] * n**2, np).astype("c8")

    def bank_of_one(y):
        return jnp.max(abs(jnp.fft.fft(y * dechirps, 2 * length)) ** 2) / jnp.sum(abs(y) ** 2)

    bank = jax.jit(lambda y: jax.lax.map(bank_of_one, y, batch_size=8))

    def ours(y):
        return pps.estimate(y, 2, ranges=[(-0.5, 0.5), (-most, most)], false_alarm=0.01)

    quiet = white(rng, cells, length).astype("c8")
    phase = rng.uniform(-0.45, 0.45, (cells, 1)) * n + rng.uniform(-most, most, (cells, 1)) * n**2
    y = (white(rng, cells, length) + 10 ** (-14.5 / 20) * turn(phase, np)).astype("c8")
    (alarms, taken), (powers, bank_taken) = timed(lambda: ours(quiet)), timed(lambda: bank(quiet))
    peer = np.mean(bank(y) > np.quantile(powers, 0.99))
    report("false alarms that are ok", np.mean(alarms.ok), 0.003, 0.016)
    report("targets at -14.5 dB that are ok", np.mean(ours(y).ok), peer - 0.04)
    report("  detected by the bank", peer)
    report("an empty cell, µs", 1e6 * taken / cells)
    report("  over the bank's time", taken / bank_taken, high=1.5)


def pulsar(seed, length=16_384, trials=100):
    """A real chirp that drifts by up to 50 bins. Both thresholds are set to 5% from noise alone."""
    from stingray.pulse.accelsearch import accelsearch

    logging.getLogger("stingray").setLevel(logging.ERROR)
    rng, n, most = np.random.default_rng(seed), np.arange(length, dtype=float), 25 / length**2
    phase = rng.uniform(0.06, 0.44, (trials, 1)) * n + rng.uniform(-most, most, (trials, 1)) * n**2
    quiet = rng.normal(size=(trials, length))
    y = rng.normal(size=quiet.shape) + np.sqrt(4 * 22 / length) * np.cos(2 * np.pi * phase)

    def ours(y):
        return pps.estimate(y, 2, ranges=[(0.05, 0.45), (-most, most)]).statistic

    def theirs(y):
        settings = {"fmin": 0.05, "fmax": 0.45, "zmax": 50, "nproc": 1, "det_p_value": 0.5}
        with warnings.catch_warnings(action="ignore"):
            tables = [accelsearch(n, 100 + 10 * one, **settings) for one in y]
        return np.array([max(table["power"], default=0) for table in tables])

    for name, search in (("ours", ours), ("accelsearch", theirs)):
        threshold = np.quantile(search(quiet), 0.95)
        began = time.process_time()
        report(f"{name}: detected", np.mean(search(y) > threshold))
        report(f"{name}: ms a record", 1e3 * (time.process_time() - began) / trials)


def faint(seed, length=65_536, trials=16):
    """Order 3 at -28 dB, where an exhaustive bank needs 25,600 transforms."""
    rng, reach = np.random.default_rng(seed), np.array([0.45 * length, 128, 400])
    powers = (np.arange(length) / length) ** np.arange(1, 4)[:, None]
    truth, scales = reach * rng.uniform(-0.9, 0.9, (trials, 3)), float(length) ** np.arange(1, 4)
    y = 10 ** (-28 / 20) * turn(truth @ powers, np) + white(rng, trials, length)
    fit, taken = timed(lambda: pps.estimate(y, 3, ranges=np.outer(reach / scales, [-1, 1])))
    is_right = np.ptp((np.asarray(fit.coeffs)[:, 1:] * scales - truth) @ powers, axis=1) < 1
    # One timing of so short a call is often doubled by the first use of its memory.
    transform = min(timed(lambda: fft.fft(y.astype("c8"), 2 * length))[1] for _ in range(9))
    report("right and ok", np.mean(is_right & np.asarray(fit.ok)), 7 / 8)
    report("seconds a record", taken / trials)
    report("times as fast as the exhaustive bank's FFTs", 25_600 * transform / taken, 20)


def room_sweep(seed):
    """The sweep was played as 13 octaves in 295,270 samples, ending at 24 kHz."""
    if folder := recordings_folder():
        y = pps.read(folder / "room_sweep.wav", start=300_000, stop=396_000).samples
        ranges = {"hertz": (600, 800), "octaves": (2.0, 2.25)}
        found = pps.fit_model(y, Sweep(), ranges, times=np.arange(len(y)) / 48_000)
        played = {
            "hertz": 24_000 * 2 ** (-13 * 115_765 / 295_270),
            "octaves": 13 * 48_000 / 295_270,
        }
        print(found)
        for field, value in played.items():
            error = getattr(found.signal, field) - value
            report(f"{field}: the relative error from {value:.6g}", abs(error / value), high=5e-3)
        report("misfit", found.misfit)


GROUPS = {
    "own-models": models,
    "cube": cube,
    "pulsar": pulsar,
    "faint-and-long": faint,
    "room-sweep": room_sweep,
}
