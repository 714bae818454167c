"""What `ok` is worth outside white Gaussian noise, and what the tests for a misfit can see."""

import numpy as np
from scipy import stats
from scipy.signal import butter, lfilter

import ppsjax as pps

from .common import report

N, TRIALS = 512, 250
n = np.arange(N)


def white(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def levels(rng, trials, length):
    """The deviation at each sample, for each kind of noise."""
    t, start = np.arange(length) / length, rng.uniform(0.25, 0.75, (trials, 1))
    return {
        "Student's t": (rng.chisquare(3, (trials, length)) / 3) ** -0.5,
        "clutter": np.sqrt(rng.gamma(1, 1, (trials, 32))).repeat(length // 32, 1),
        "a gain step": np.where(t > start, 2, 1),
        "a burst": np.where(np.abs(t - start) < 1 / 32, 10, 1),
    }


def noises(seed):
    rng = np.random.default_rng(seed)
    for name, level in levels(rng, TRIALS, N).items():
        w = level * white(rng, TRIALS, N)
        report(f"{name} alone: ok from estimate", np.sum(pps.estimate(w, 2).ok), high=2)
        report("  from decompose", np.sum(pps.decompose(w).ok), high=2)
    for name, level in levels(rng, TRIALS, 32 * N).items():
        line = pps.track_frequency(level * rng.normal(size=level.shape), (0.1, 0.14))
        report(f"{name} alone: ok from track_frequency", np.sum(line.ok), high=2)

    is_kept = np.abs(np.fft.fftfreq(8 * N) - 0.16) < 2 / N
    narrow = np.fft.ifft(np.fft.fft(white(rng, 100, 8 * N)) * is_kept)[:, :N] * np.sqrt(N / 4)
    for snr_db in (-10, 0, 20):
        fit = pps.estimate(10 ** (snr_db / 20) * narrow + white(rng, 100, N), 2)
        report(f"noise in four bins at {snr_db} dB: share that is ok", np.mean(fit.ok))


def slight_faults(seed):
    """No test for a term does better than a threshold on its estimate, which is z deviations."""
    rng, method = np.random.default_rng(seed), pps.MaximumLikelihood(plain=True)
    chirp = lambda n: 10**0.5 * np.exp(2j * np.pi * (-0.2 * n + 0.12 * n**2 / N))  # noqa: E731
    faults = {"nothing": chirp(n)}
    for cycles in (0.2, 0.3, 0.5):
        faults[f"a cubic term of {cycles} cycles"] = chirp(n) * np.exp(
            2j * np.pi * cycles * (n / N) ** 3
        )
    for cycles in (0.02, 0.04, 0.08):
        faults[f"a step of {cycles} cycles"] = chirp(n) * np.exp(2j * np.pi * cycles * (n > N / 2))
    for name, y in faults.items():
        fit = pps.estimate(y + white(rng, 4000, N), 2, method)
        report(f"{name}: share that is widened or refused", np.mean((fit.misfit > 1) | ~fit.ok))

    z = 0.3 / 20 / np.sqrt(7) * 2 * np.pi * np.sqrt(2 * 10 * N)
    needed = 2 * stats.norm.sf(z - stats.norm.ppf(0.96))
    report("clean records that the best test must widen, to catch 96% at 0.3 cycles", needed)


def colours_in_ranges(seed):
    """A search within ranges does not whiten, and must still keep its false-alarm rate."""
    rng, ranges = np.random.default_rng(seed), [(0.05, 0.4), (-1e-4, 1e-4)]
    filters = {
        "8 bins wide": ([1], [1, -0.9 * np.exp(0.4j * np.pi)]),
        "2.5 bins wide": ([1], [1, -0.97 * np.exp(0.4j * np.pi)]),
        "two bands of 26 bins with steep sides": butter(4, [0.3, 0.5], "band"),
    }
    for name, (zeros, poles) in filters.items():
        white = rng.normal(size=(2, 4000, 600, 2)).view(complex)[..., 0]
        noise = lfilter(zeros, poles, white[0])[:, -256:]
        noise = noise / noise.std() + 0.02 * white[1, :, :256]
        for kind, w in (("complex", noise), ("real", noise.real)):
            report(f"{name}, {kind}: ok", np.mean(pps.estimate(w, 2, ranges=ranges).ok), high=3e-3)


GROUPS = {"colours-in-ranges": colours_in_ranges, "noises": noises, "slight-faults": slight_faults}
