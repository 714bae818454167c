"""Rare outliers: what splitting costs, whether its intervals hold, and each method's thresholds."""

import functools
from types import SimpleNamespace

import jax
import numpy as np
from scipy.special import i0e, logsumexp, ndtri

import ppsjax as pps
from ppsjax.sweep.examples import ARRAY_CHIRP, MIXTURE, PAPER_CHIRP
from ppsjax.sweep.rare.ladder import Climb, Climber
from ppsjax.sweep.rare.walker import Walker

from .common import in_fresh_process, report, seconds
from .own_models import Hyperbolic

TONE = pps.Chirps(1, 64, "anywhere")
ANYWHERE, SMALL = pps.Chirps(3, 199, "anywhere"), pps.load_study("lsu-ekf-figure-2").signal
RANGES = {"first": (0.28, 0.32), "last": (0.09, 0.11)}
RATES = (1e-3, 1e-6, 1e-9)


def study_of(signal, method, snrs, seed, **options):
    grid = {"snr_db": list(map(float, snrs))}
    return pps.Study(signal, {"": method}, grid, trials=10**6, seed=seed, **options)


def curve(signal, method, snrs, seed, event="outlier", tolerance=0.3, **options):
    study = study_of(signal, method, snrs, seed, **options)
    return pps.rare_events(study, event=event, tolerance=tolerance, progress=False)


def rice(snr_db, samples=64):
    """The rate at which noise alone, anywhere in a periodogram, passes the tone's own peak."""
    peak = np.sqrt(samples * 10 ** (snr_db / 10))
    r = np.linspace(1e-3, peak + 6, 4000)
    density = 2 * r * np.exp(-((r - peak) ** 2)) * i0e(2 * r * peak)
    crossings = (samples - 2) * np.sqrt(np.pi / 3) * r * np.exp(-r * r)
    return np.trapezoid(density * -np.expm1(-crossings), r)


def by_importance(snr_db, seed, trials=100_000, samples=64):
    """A periodogram's outlier rate, its standard error, and the share within two bins of the tone.

    The noise is drawn about the nearest record in which some other tone fits as well, and weighed
    by the true density over that of all such draws. It shares no code with splitting."""
    rng, n = np.random.default_rng(seed), np.arange(samples)
    offsets = np.arange(4, 4 * samples - 3) / (4 * samples)
    others = np.exp(2j * np.pi * offsets[:, None] * n)
    overlap = others.mean(axis=1, keepdims=True)
    amplitude = 10 ** (snr_db / 20)
    halfway = (others * np.exp(-1j * np.angle(overlap)) - 1) * amplitude / 2
    shifts = np.vstack(
        [halfway + (turn - 1) * (halfway + amplitude / 2) for turn in 1j ** np.arange(4)]
    )
    energy = np.sum(abs(shifts) ** 2, axis=1)
    chance = np.exp(-energy / 2 - logsumexp(-energy / 2))
    weights, is_near = [], []
    for _ in range(trials // 2000):
        w = shifts[rng.choice(len(shifts), 2000, p=chance)]
        w = w + rng.normal(size=(2000, samples, 2)) @ [1, 1j] / np.sqrt(2)
        bins = abs(
            np.fft.fftfreq(32 * samples)[abs(np.fft.fft(amplitude + w, 32 * samples)).argmax(1)]
        )
        log_ratio = logsumexp(2 * (w @ shifts.conj().T).real - energy, axis=1, b=chance)
        weights.append(np.exp(-log_ratio) * (bins > 1 / samples))
        is_near.append(bins < 2 / samples)
    weights, is_near = np.concatenate(weights), np.concatenate(is_near)
    return weights.mean(), weights.std() / np.sqrt(trials), weights @ is_near / weights.sum()


def tone(seed):
    """Splitting beside importance sampling and Rice's law, and whether its intervals cover."""
    for snr_db, runs in ((-3, 40), (-1, 10), (0, 4)):
        true, error, near = by_importance(snr_db, seed)
        rows = [curve(TONE, None, [snr_db], seed + k, tolerance=0.35)[0] for k in range(runs)]
        mean = np.mean([row["rate"] for row in rows])
        print(f"{snr_db} dB: {true:.3g} ± {error:.1g}, {near:.0%} of them on the first sidelobes")
        report("  Rice's law over that", rice(snr_db) / true)
        report(f"  splitting over that, the mean of {runs} runs", mean / true, 0.8, 1.25)
        report(
            "  intervals that cover",
            np.mean([r["rate_low"] < true < r["rate_high"] for r in rows]),
            0.75,
        )
        report("  mean calls", np.mean([row["trials"] for row in rows]), high=1e6)


def twins(seed):
    """False peaks give way to twins, whose rate is known. The filter starts on 64 samples."""
    for row in curve(pps.Chirps(4, 199, "anywhere"), pps.LSUEKF(), [4, 6, 8, 11, 14], seed):
        floor = float(pps.twin_floor(4, 64, row["snr_db"]))
        what = (
            f"{row['snr_db']} dB: {row['rate_low']:.2g} to {row['rate_high']:.2g}, over the floor"
        )
        report(what, row["rate"] / floor)


class NoMethod(pps.Chirps):
    """Its trials are drawn, moved and scored, but not estimated."""

    def run(self, method, trials, noise):
        read = 1e-30 * trials.y.real.sum(axis=1)
        status = pps.Status(jax.numpy.zeros(len(read), int))
        return SimpleNamespace(
            coeffs=trials.truth.coeffs + read[:, None], amplitude=read, status=status
        )


def take_steps(walker, steps, unmoved):
    for _ in range(steps - unmoved):
        walker.move(0)
    for _ in range(unmoved):
        walker.outcome_at(0)


def cost(seed):
    """A population's time beside that of as many steps with no method in them, and the memory."""
    for name, signal, method, start in (
        ("a tone", TONE, None, -8),
        ("HAF", SMALL, pps.HAF(), 2),
        ("LSUEKF", ANYWHERE, pps.LSUEKF(), 2),
        ("CPF", SMALL, pps.CPF(), -3),
        ("LSU", ANYWHERE, pps.LSU(), 0),
    ):
        empty = NoMethod(signal.order, signal.samples, signal.coeffs)
        case, bare = (
            study_of(x, method, [0], seed).case({"snr_db": 0}, "") for x in (signal, empty)
        )
        climber = Climber(case, False, job := Climb(0, start, 4, (start + 2,), 10**6))
        calls, unmoved = climber.climb(start + 2).trials, 2 * (len(climber.rungs) - 1)
        whole, rest = seconds(
            lambda case=case, job=job: Climber(case, False, job).climb(job.wanted_db[0]),
            functools.partial(take_steps, Walker(bare, False, ""), climber.steps, unmoved),
            repeats=5,
        )
        what = f"{name}: {whole / calls * 1e6:.0f} µs a call, of which the method's share"
        report(what, 1 - rest / whole, low=0.8)
    program = (
        "import dataclasses\nfrom benchmarks.rare import *\n"
        "study = dataclasses.replace(study_of(TONE, None, [-6, -2], 0), trials=%d)\n"
        "pps.rare_events(study, tolerance=0.01, progress=False)"
    )
    few, many = (in_fresh_process(program % trials)[0] for trials in (300_000, 6_000_000))
    report(f"memory for 6,000,000 trials, over the {few:.2f} GB for 300,000", many / few, high=1.1)


def crossings(rows):
    """The SNRs of the `RATES`. Between two points, Q⁻¹(rate) is near a line in the amplitude."""
    rows = [row for row in rows if 0 < row["outlier_rate"] < 0.3]
    deviations = [-ndtri(row["outlier_rate"]) for row in rows]
    amplitudes = [10 ** (row["snr_db"] / 20) for row in rows]
    return 20 * np.log10(np.interp(-ndtri(RATES), deviations, amplitudes, np.nan, np.nan))


def print_crossings(name, rows):
    found = ", ".join(f"{snr_db:.1f}" for snr_db in crossings(rows))
    stopped = sorted({row["stopped"] for row in rows})
    print(f"{name}: {found} dB, from {rows[0]['trials']:,} calls; {stopped}", flush=True)
    print("   ", *(f"{row['snr_db']:g}: {row['outlier_rate']:.1e}" for row in rows), flush=True)


def thresholds(seed):
    """The SNRs at which 1 trial in 10³, 10⁶ and 10⁹ is an outlier. The default's are in `worth`."""
    cosine = pps.Chirps(2, 1000, PAPER_CHIRP, real=True)
    for name, signal, method, snrs, options in (
        ("LSUEKF", ANYWHERE, pps.LSUEKF(), np.arange(4, 10.1, 1), {}),
        ("LSUEKF, order 5", pps.Chirps(5, 199, "anywhere"), pps.LSUEKF(), range(15, 23), {}),
        ("LSU", ANYWHERE, pps.LSU(), range(0, 7), {}),
        ("HAF", SMALL, pps.HAF(), range(3, 10), {}),
        ("PHAF", SMALL, pps.PHAF(), range(0, 8), {}),
        ("CPF", SMALL, pps.CPF(), range(-2, 5), {}),
        (
            "PUKF",
            cosine,
            pps.PUKF(),
            np.arange(-17, -4, 1.5),
            {"noise": MIXTURE, "noise_known": True},
        ),
        ("fit_model", pps.CustomSignals(Hyperbolic(), 256, RANGES), None, range(-11, -3), {}),
        (
            "ArrayEKF",
            pps.ArrayChirps(ARRAY_CHIRP, 40.0, 10, 256, 250.0),
            pps.ArrayEKF(),
            np.arange(-8, -2.9, 1),
            {},
        ),
    ):
        print_crossings(name, curve(signal, method, snrs, seed, tolerance=0.9, **options))
        jax.clear_caches()


def worth(seed):
    """How often the default is wrong and ok."""
    rows = curve(ANYWHERE, None, [-2, 0, 2, 4.5], seed, "wrong_ok", tolerance=0.6)
    for row in rows:
        interval = f"{row['rate_low']:.1e} to {row['rate_high']:.1e}, {row['stopped']}"
        report(f"{row['snr_db']} dB, by {row['by']}: {interval}", row["rate"])
    print_crossings("the default", rows)


GROUPS = {
    "rare-tone": tone,
    "rare-twins": twins,
    "rare-cost": cost,
    "rare-thresholds": thresholds,
    "rare-ok": worth,
}
