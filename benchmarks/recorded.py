"""`estimate` on chirps as they are really recorded."""

import itertools

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg, signal

import ppsjax as pps

from .common import recordings_folder, report

N, TRIALS = 1024, 150
n = np.arange(N)


def linear(rng, trials=TRIALS):
    """Unit chirps from 0.05–0.1 to 0.15–0.22 cycles per sample, and their coefficients."""
    first, last = rng.uniform(0.05, 0.1, trials), rng.uniform(0.15, 0.22, trials)
    coeffs = np.c_[rng.uniform(-0.5, 0.5, trials), first, (last - first) / (2 * N)]
    return np.exp(2j * np.pi * polynomial.polyval(n, coeffs.T)), coeffs


def hiss(rng, power, real, pole=0.0, shape=(TRIALS, N)):
    shape = (*shape[:-1], shape[-1] + 1000)
    w = rng.normal(size=shape) if real else rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)
    return signal.lfilter([np.sqrt(power * (1 - pole**2))], [1, -pole], w)[..., 1000:]


def banded(rng, low, high, real, shape=(TRIALS, N)):
    """Noise of unit power within a band."""
    longer = (*shape[:-1], 4 * shape[-1])
    frequency = np.fft.fftfreq(longer[-1])
    frequency = np.abs(frequency) if real else frequency
    spectrum = np.fft.fft(hiss(rng, 1, real, shape=longer)) * (
        (frequency >= low) & (frequency <= high)
    )
    w = np.fft.ifft(spectrum)[..., : shape[-1]]
    return (w.real if real else w) / w.std()


def gate(rng, share):
    start = rng.integers(0, N * (1 - share), (TRIALS, 1))
    return (n >= start) & (n < start + share * N)


def known_bound(waves, power, real, pole, offset):
    """The bound on u₂ for one who knows the envelope and the spectrum."""
    root = np.linalg.cholesky(power * linalg.toeplitz(pole**n))
    whiten = linalg.solve_triangular(root, np.eye(N), lower=True)
    bounds = []
    for wave in waves:
        columns = [2j * np.pi * wave * (n / N) ** k for k in range(3)] + [wave]
        columns += [1 + 0j * n, 1j + 0 * n][: offset * (1 if real else 2)]
        rows = whiten @ (np.real(columns) if real else np.array(columns)).T
        bounds.append(np.linalg.inv((rows.conj().T @ rows).real * (1 if real else 2))[2, 2] / N**4)
    return np.array(bounds)


def errors(fit, coeffs, envelope=1.0):
    """Each coefficient's error, and whether the phase is right wherever the chirp is loud."""
    error = np.asarray(pps.reduce_coeffs(np.asarray(fit.coeffs) - coeffs))
    turned = np.exp(2j * np.pi * polynomial.polyval(n, error.T))
    weights = np.broadcast_to(envelope**2, turned.shape)
    return error, np.abs(np.sum(weights * turned, 1)) > 0.9 * weights.sum(1)


def shapes(seed):
    rng = np.random.default_rng(seed)
    for name, envelope, power, pole, offset in [
        ("Hann window", np.hanning(N), 0.1, 0, 0),
        ("decay", np.exp(-4 * n / N), 0.01, 0, 0),
        ("30% of the record", gate(rng, 0.3), 1, 0, 0),
        ("10% of the record", gate(rng, 0.1), 0.1, 0, 0),
        ("5% of the record", gate(rng, 0.05), 0.1, 0, 0),
        ("offset of 3", 1.0, 0.1, 0, 3),
        ("pole 0.99, power 10", 1.0, 10, 0.99, 0),
    ]:
        for real in (False, True):
            s, coeffs = linear(rng)
            s = s * envelope
            fit = pps.estimate((s.real if real else s) + offset + hiss(rng, power, real, pole), 2)
            error, right = errors(fit, coeffs, envelope)
            ok = np.asarray(fit.ok)
            what = f"{name}, {'real' if real else 'complex'}"
            ratio = error[:, 2] ** 2 / known_bound(s, power, real, pole, offset > 0)
            report(f"{what}: ok", ok.mean(), low=0.95)
            report("  right", right.mean(), low=0.98)
            report("  MSE over the bound", ratio[right].mean(), high=1.5)
            report("  coverage", np.mean((np.abs(error) < 1.96 * fit.std)[ok, 1:]), 0.9, 0.99)
            report("  alone", np.mean(fit.alone), low=0.97)


def slight_walk(seed):
    """What the Neyman-Pearson test of a walk of 0.003 rad can do, in the model of the phase."""
    rng, design = np.random.default_rng(seed), np.vander(np.arange(N) / N, 3, increasing=True)
    solver, white = np.linalg.pinv(design), 0.05 * np.eye(N)
    walk = 0.003**2 * (1 + np.minimum.outer(np.arange(N), np.arange(N)))
    left = np.eye(N) - design @ solver
    weights = left @ (np.linalg.inv(white) - np.linalg.inv(white + left @ walk @ left)) @ left
    clean = rng.normal(0, 0.05**0.5, (8000, N))
    walked = clean + np.cumsum(rng.normal(0, 0.003, clean.shape), axis=1)
    null, statistic = (np.sum(x @ weights * x, axis=1) for x in (clean, walked))
    narrow, wide = (np.sqrt(np.diag(solver @ c @ solver.T))[1:] for c in (white, white + walk))
    error = np.abs(walked @ solver.T)[:, 1:]
    report("a walk of 0.003 rad: times the deviation", np.mean(wide / narrow))
    for share in (0.05, 0.2, 0.4):
        is_seen = statistic > np.quantile(null, 1 - share)
        covered = error < 1.96 * np.where(is_seen[:, None], wide, narrow)
        report(f"widening {share:.0%} of clean records: coverage", covered.mean())
        report("  of the records that pass", covered[~is_seen].mean())


def wandering(seed):
    rng = np.random.default_rng(seed)
    for step in (0.003, 0.01, 0.03):
        s, coeffs = linear(rng)
        s = s * np.exp(1j * np.cumsum(rng.normal(0, step, s.shape), axis=1))
        fit = pps.estimate(s + hiss(rng, 0.1, False), 2)
        covered = (np.abs(errors(fit, coeffs)[0]) < 1.96 * fit.std)[np.asarray(fit.ok), 1:]
        report(f"phase walk of {step} rad a sample: ok", np.mean(fit.ok), low=0.95)
        report("  coverage", covered.mean(), low=0.88 if step >= 0.01 else -np.inf)
        report("  alone", np.mean(fit.alone))

    t = np.arange(-4000, 4096) / 48e3
    tail = rng.normal(size=(100, 4000)) * np.exp(-np.arange(4000) / (0.03 * 48e3) * 3)
    response = tail / np.linalg.norm(tail, axis=1, keepdims=True) + (np.arange(4000) == 0)
    direct = np.cos(2 * np.pi * (14800 * t + 11000 * t**2))
    y = signal.fftconvolve(direct[None], response, axes=1)[:, 4000:8096]
    fit = pps.estimate(y + rng.normal(0, 0.01, y.shape), 3)
    middle = np.array([0, 1, 2 * 2048, 3 * 2048**2])
    error = np.asarray(fit.coeffs) @ middle - (14800 + 22000 * 2048 / 48e3) / 48e3
    sigma = np.sqrt(np.asarray(fit.covariance) @ middle @ middle)
    report("reverberation of equal power: ok", np.mean(fit.ok))
    report(
        "  coverage of the middle frequency",
        np.mean((np.abs(error) < 1.96 * sigma)[np.asarray(fit.ok)]),
        low=0.88,
    )
    error = np.asarray(fit.coeffs)[:, 1:3] - [14800 / 48e3, 11000 / 48e3**2]
    report(
        "  coverage of u₁ and u₂",
        np.mean((np.abs(error) < 1.96 * fit.std[:, 1:3])[np.asarray(fit.ok)]),
        low=0.88,
    )


def colours(seed):
    rng = np.random.default_rng(seed)
    for real in (False, True):
        for name, w in [
            ("pole 0.6", hiss(rng, 1, real, 0.6)),
            ("pole 0.9", hiss(rng, 1, real, 0.9)),
            ("low-passed to a quarter", banded(rng, -0.125, 0.125, real)),
            ("a tenth of the band", banded(rng, 0.2, 0.25 if real else 0.3, real)),
        ]:
            what = f"noise alone, {name}, {'real' if real else 'complex'}: ok"
            report(what, np.mean(pps.estimate(w, 2).ok), high=0.01)
        for share, snr_db in itertools.product((40, 80), (0, 20)):
            w = banded(rng, 0.2, 0.2 + (0.5 if real else 1) / share, real)
            y = w + hiss(rng, 10 ** (-snr_db / 10), real)
            what = f"noise in 1/{share} of the band, {snr_db} dB, {'real' if real else 'complex'}"
            report(f"{what}: ok", np.mean(pps.estimate(y, 2).ok), high=0.1)
            report("  from decompose", np.mean(pps.decompose(y).ok), high=0.1)
    y = np.cos(2 * np.pi * 0.12 * n) + 4 * banded(rng, 0.01, 0.022, True) + hiss(rng, 0.1, True)
    fit = pps.estimate(y, 2)
    right = np.abs(np.asarray(fit.coeffs[:, 1]) - 0.12) < 1e-3
    report("a tone beside narrow noise of rms 4: ok and right", np.mean(right & fit.ok), low=0.95)


def interference(seed):
    rng = np.random.default_rng(seed)
    for real in (False, True):
        s, coeffs = linear(rng)
        part, kind = (np.real, "real") if real else (np.asarray, "complex")
        weak = np.sqrt(0.1)  # 0 dB.
        for name, other in [
            ("a stronger harmonic", 2 * s**2),
            ("a crossing chirp at 0 dB", weak * linear(rng)[0][:, ::-1].conj()),
            (
                "a tone at 0 dB",
                weak * np.exp(2j * np.pi * rng.uniform(0.25, 0.45, (TRIALS, 1)) * n),
            ),
        ]:
            fit = pps.estimate(part(s + other) + hiss(rng, 0.1, real), 2)
            report(f"{name}, {kind}: alone", np.mean(fit.alone), high=0.02)
        y = part(s + 10 * np.exp(2j * np.pi * 0.3 * n)) + hiss(rng, 0.1, real)
        fit = pps.estimate(y, 2, band=(0.02, 0.25))
        right = errors(fit, coeffs)[1] & fit.ok
        report(f"band, beside a tone 20 dB stronger, {kind}: ok and right", right.mean(), low=0.95)


BATS = [
    ("itsfm_cf_fm_500k_float.wav", 4500, 7800),
    ("itsfm_cf_fm_250k.wav", 4150, 4650),
    ("rice_bat.asc", 25, 220),
]


def room_law(n):
    """The direct path of room_sweep.wav, in cycles per sample."""
    return 0.5 * 2 ** (-13 * (1 - (n - 120495) / 295270))


def recordings(seed):
    if not (folder := recordings_folder()):
        return
    y = pps.read(folder / "room_sweep.wav").samples
    starts = np.arange(seed % 1024, len(y) - 4096, 1024)
    starts = starts[(room_law(starts) > 500 / 48e3) & (room_law(starts + 4096) < 16e3 / 48e3)]
    fit = pps.estimate(y[starts[:, None] + np.arange(4096)], 3)
    ok = np.asarray(fit.ok)
    report(f"room sweep, {len(starts)} windows: ok", ok.mean(), low=0.7)
    for at in (0, 2048):
        slope = np.array([0, 1, 2 * at, 3 * at**2])
        error = np.asarray(fit.coeffs) @ slope - room_law(starts + at)
        within = np.abs(error) < 3 * np.sqrt(np.asarray(fit.covariance) @ slope @ slope)
        report(f"  frequency at sample {at} within 3σ of the law", within[ok].mean(), low=0.9)
    for name, start, stop in BATS:
        call = pps.read(folder / name, start=start, stop=stop).samples
        least = next((order for order in range(3, 7) if pps.estimate(call, order).ok), np.inf)
        report(f"{name}: least order from 3 that is ok", least, high=6)


GROUPS = {
    f.__name__.replace("_", "-"): f
    for f in (shapes, wandering, colours, interference, recordings, slight_walk)
}
