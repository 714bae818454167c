"""`decompose`: its accuracy, and its error and time beside ssqueezepy's ridges and VNCMD."""

import time

import jax
import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy.optimize import linear_sum_assignment

import ppsjax as pps

from .common import in_fresh_process, recordings_folder, report, seconds
from .recorded import banded, hiss

N, TRIALS = 1024, 100
n = np.arange(N)
t = n / N


def chirps(rng, order, count, region="slow"):
    """Phases, (trials, count, samples), and their frequencies."""
    key = jax.random.key(rng.integers(2**31))
    coeffs = np.asarray(pps.random_coeffs(key, order, N, region, TRIALS * count)).T
    shape = (TRIALS, count, N)
    phase = polynomial.polyval(n, coeffs).reshape(shape)
    return phase, polynomial.polyval(n, polynomial.polyder(coeffs)).reshape(shape)


def noise(rng, power, real=False):
    return hiss(rng, power, real, shape=(TRIALS, N))


def matched(frequency, truth):
    """For each true track of one record, the index of the nearest found one."""
    apart = np.abs(np.nan_to_num(frequency, nan=9)[None] - truth[:, None]).mean(-1)
    return linear_sum_assignment(apart)[1]


def joint_bound(waves, order):
    """Each component's mean frequency variance, in complex noise of unit power."""
    x = np.linspace(-1, 1, N)
    design = legendre.legvander(x, order).T
    slopes = legendre.legval(x, legendre.legder(np.eye(order + 1))) * 2 / (N - 1)
    rows = np.concatenate([np.vstack([2j * np.pi * w * design, w]) for w in waves])
    inverse = np.linalg.inv(2 * (rows @ rows.conj().T).real).reshape(
        len(waves), order + 2, len(waves), -1
    )
    return np.array(
        [
            np.mean(slopes * (inverse[k, :-1, k, :-1] @ slopes)) * (order + 1)
            for k in range(len(waves))
        ]
    )


def mixtures(seed):
    rng = np.random.default_rng(seed)
    for order, decibels in [
        (2, [0, 0]),
        (3, [0, 0, 0]),
        (2, [0] * 4),
        (3, [0] * 4),
        (2, [30, 0]),
        (3, [30, 15, 0]),
    ]:
        phase, truth = chirps(rng, order, len(decibels))
        waves = 10 ** (np.array(decibels)[:, None] / 20) * np.exp(2j * np.pi * phase)
        parts = jax.device_get(pps.decompose(waves.sum(1) + noise(rng, 1)))
        right = np.asarray(parts.count) == len(decibels)
        ratios, covered = [], []
        for k in np.flatnonzero(right):
            which = matched(parts.frequency[k], truth[k])
            error = parts.frequency[k, which] - truth[k]
            ratios.append(np.nanmean(error**2, axis=1) / joint_bound(waves[k], order))
            covered.append(np.mean(np.abs(error) < 1.96 * parts.frequency_std[k, which]))
        report(f"order {order} at {decibels} dB: count right", right.mean(), low=0.95)
        report("  frequency RMSE over the joint bound's", np.sqrt(np.mean(ratios)), high=1.5)
        is_ok = np.asarray(parts.ok)[right]
        report("  the same in the records that are ok", np.sqrt(np.mean(np.array(ratios)[is_ok])))
        report("  ok", np.mean(parts.ok))
        report(
            "  records with a track over 5 times its bound", np.mean(np.max(ratios, axis=1) > 25)
        )
        report("  coverage", np.mean(covered), low=0.9)
        if len(decibels) == 3 and not any(decibels):
            y = waves.sum(1) + noise(rng, 1)
            taken = seconds(lambda y=y: jax.block_until_ready(pps.decompose(y)), repeats=1)[0]
            report("  ms a record, warm", taken / TRIALS * 1e3, high=30)


def laws(seed):
    rng = np.random.default_rng(seed)
    for name, w in [
        ("white", noise(rng, 1)),
        ("pole 0.9", hiss(rng, 1, False, 0.9, (TRIALS, N))),
        ("real, white", noise(rng, 1, True)),
        ("real, a tenth of the band", banded(rng, 0.2, 0.25, True, (TRIALS, N))),
    ]:
        report(
            f"noise alone, {name}: has a component", np.mean(pps.decompose(w).count > 0), high=0.01
        )
    for order in range(1, 6):
        y = np.exp(2j * np.pi * chirps(rng, order, 1)[0][:, 0]) + noise(rng, 10**-0.5)
        parts = pps.decompose(y)
        report(
            f"order {order}, 5 dB: order right",
            np.mean((parts.order[:, 0] == order) & (parts.count == 1)),
            low=0.9,
        )
    for name, frequency, phase, real, snr, most in [
        ("hyperbolic", 0.4 / (1 + 9 * t), 0.4 * N / 9 * np.log1p(9 * t), True, 10, 4e-4),
        (
            "vibrato",
            0.2 + 0.05 * np.sin(9 * np.pi * t),
            0.2 * n - 0.05 * N / (9 * np.pi) * np.cos(9 * np.pi * t),
            False,
            5,
            1.5e-3,
        ),
        (
            "real vibrato",
            0.2 + 0.05 * np.sin(9 * np.pi * t),
            0.2 * n - 0.05 * N / (9 * np.pi) * np.cos(9 * np.pi * t),
            True,
            5,
            1.5e-3,
        ),
    ]:
        s = np.exp(2j * np.pi * (phase + rng.random((TRIALS, 1))))
        parts = pps.decompose((s.real if real else s) + noise(rng, 10 ** (-snr / 10), real))
        error = np.asarray(parts.frequency[:, 0]) - frequency
        report(f"{name}, {snr} dB: one component", np.mean(parts.count == 1), low=0.95)
        report("  frequency RMSE", np.sqrt(np.nanmean(error**2)), high=most)
        report("  share of the record followed", np.isfinite(error).mean(), low=0.98)
        report("  coverage", np.mean(np.abs(error) < 1.96 * parts.frequency_std[:, 0]))
    for name, gains in [("the second strongest", [0.5, 1, 0.4]), ("no fundamental", [0, 1, 0.6])]:
        theta = chirps(rng, 3, 1, "positive")[0][:, 0] / 3.2
        y = sum(
            g * np.cos(2 * np.pi * (h * theta + rng.random((TRIALS, 1))))
            for h, g in enumerate(gains, 1)
        )
        parts = pps.decompose(y + noise(rng, 0.1, True))
        numbers = [h + 1 for h in np.argsort(gains)[::-1] if gains[h]]
        right = np.all(np.asarray(parts.harmonic) == (numbers + [0, 0])[:4], axis=1) & (
            parts.family.max(1) == 0
        )
        report(f"harmonics, {name}, 10 dB: numbered right", right.mean(), low=0.95)


def long_mixtures(seed):
    """One record of three chirps at 0 dB, once compiled."""
    for length in (1000, 10_000, 100_000):
        taken, count, peak = in_fresh_process(f"""
t = np.arange({length}) / {length}
laws = (0.05 + 0.3 * t, 0.4 - 0.3 * t**2, -0.3 + 0.1 * t)
y = sum(np.exp(2j * np.pi * np.cumsum(law)) for law in laws)
y += np.random.default_rng({seed}).normal(0, 0.5**0.5, (len(y), 2)) @ [1, 1j]
pps.decompose(y)
begun = time.perf_counter()
count = int(pps.decompose(y).count)
print(time.perf_counter() - begun, count)""")
        report(f"{length:,} samples: components", count, low=3, high=3)
        report("  µs a sample", taken / length * 1e6)
        report("  peak memory, GB", peak)


def mcsm(seed):
    """The quality of reconstruction on the signals of mcsm-benchs, in decibels."""
    from mcsm_benchs.SignalBank import SignalBank

    rng = np.random.default_rng(seed)
    bank = SignalBank(N=N)
    published = {-5: 0.45, 0: 5.62, 10: 15.70, 20: 25.64}  # The best of eight methods.
    for name in sorted(bank.signalDict, key=lambda name: name != "McMultiLinear"):
        s = np.asarray(bank.signalDict[name]).real
        found = {}
        for snr in published:
            trials = 20 if name == "McMultiLinear" else 4
            y = s + rng.normal(size=(trials, N)) * np.sqrt(np.mean(s**2) / 10 ** (snr / 10))
            error = np.asarray(pps.decompose(y, 8).waveform).sum(1) - s
            found[snr] = np.mean(10 * np.log10(np.sum(s**2) / np.sum(error**2, axis=1)))
            if name == "McMultiLinear":
                report(f"{name}, {snr} dB in: dB out", found[snr], low=published[snr] + 6)
        if any(out < snr for snr, out in found.items()):
            report(f"{name}: least gain in dB", min(out - snr for snr, out in found.items()), low=0)
        print(f"    {name:24}", *(f"{value:6.1f}" for value in found.values()), flush=True)


CRIES = [(7000, 40000), (73000, 103000), (127000, 155000), (180000, 208000)]


def calls(seed):
    if not (folder := recordings_folder()):
        return
    y = pps.read(folder / "rice_bat.asc").samples
    parts = pps.decompose(y)
    report("rice_bat.asc: harmonics in the first family", np.sum(parts.family == 0), low=3)
    report("  share of the power left", np.var(parts.residual) / np.var(y), high=0.05)
    for start, stop in CRIES:
        parts = pps.decompose(pps.read(folder / "deer_mouse.wav", start=start, stop=stop).samples)
        numbers = set(np.asarray(parts.harmonic)[np.asarray(parts.family) == 0].tolist())
        report(
            f"deer mouse at {start}: of harmonics 1 to 3, in the first family",
            len(numbers & {1, 2, 3}),
            low=3,
        )


def ridges(seed):
    """Two crossing chirps. VNCMD is started within 0.01 cycles per sample of the truth."""
    import ssqueezepy
    from pysdkit import VNCMD

    rng = np.random.default_rng(seed)
    truth = np.array([0.1 + 0.25 * t, 0.38 - 0.3 * t + 0.05 * t**2])
    clean = np.cos(2 * np.pi * (np.cumsum(truth, axis=1) - truth / 2)).sum(0)

    def ours(y, power):
        return np.asarray(pps.decompose(y).frequency)

    def synchrosqueezed(y, power):
        transform, _, frequencies, _ = ssqueezepy.ssq_stft(y, n_fft=512, win_len=128)
        found = ssqueezepy.extract_ridges(transform, frequencies, 2.0, 2, bw=8, transform="stft")
        return frequencies[found.T]

    def vncmd(y, power):
        start = truth + rng.uniform(-0.01, 0.01, (2, 1))
        method = VNCMD(start * N, fs=N, alpha=5e-6, beta=1e-6, var=power, tol=1e-7)
        return np.asarray(method.fit_transform(y)[1]) / N

    for snr in (10, 0):
        power = 10 ** (-snr / 10)
        records = clean + rng.normal(0, np.sqrt(power), (8, N))
        for method in (ours, synchrosqueezed, vncmd):
            method(records[0], power)
            begun = time.perf_counter()
            found = [method(y, power) for y in records]
            taken = (time.perf_counter() - begun) / len(records)
            errors = [(f[matched(f, truth)] - truth)[:, 50:-50] for f in found]
            report(
                f"{method.__name__}, {snr} dB: frequency RMSE",
                np.sqrt(np.nanmean(np.square(errors))),
            )
            report("  ms a record", taken * 1e3)


GROUPS = {
    f.__name__.replace("_", "-"): f for f in (mixtures, laws, long_mixtures, mcsm, calls, ridges)
}
