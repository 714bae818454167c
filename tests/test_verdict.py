"""What `ok` is worth in the noises and the faults that receivers have."""

import numpy as np
import pytest
from plain import PLAIN, hiss, wave
from scipy import stats

import ppsjax as pps
from ppsjax.estimators.verdict import detection

TRIALS, N = 24, 512
n = np.arange(N)
COEFFS = np.array([0.1, -0.2, 0.12 / N])
CHIRP, LAW = wave(COEFFS, N), COEFFS[1] + 2 * COEFFS[2] * n


def noise(trials=TRIALS, length=N, seed=0):
    return hiss(np.random.default_rng(seed), (trials, length), 1)


def frequency_sigmas(fit, law):
    slope = np.c_[0 * n, n**0, 2 * n]
    std = np.sqrt(np.einsum("ni,bij,nj->bn", slope, np.asarray(fit.covariance), slope))
    return np.abs(np.asarray(fit.coeffs) @ slope.T - law) / std


def levels_of(kind, trials=TRIALS):
    rng = np.random.default_rng(1)
    return {
        "heavy tails": (rng.chisquare(3, (trials, N)) / 3) ** -0.5,
        "clutter": np.sqrt(rng.gamma(1, 1, (trials, N // 64))).repeat(64, 1),
        "a gain step": np.where(n > 300, 3, 1),
        "a burst": np.where(np.abs(n - 200) < 16, 10, 1),
    }[kind]


KINDS = ["heavy tails", "clutter", "a gain step", "a burst"]


def test_the_statistic_of_gaussian_noise_is_exponential():
    w = noise(20_000, 12)
    mean = w.mean(1)
    snr = np.abs(mean) ** 2 / np.mean(np.abs(w - mean[:, None]) ** 2, 1)
    assert stats.kstest(detection.statistic(snr, np.float64(12), 2, False), "expon").pvalue > 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_noise_whose_level_changes_holds_no_chirp(kind):
    assert not np.any(pps.estimate(noise() * levels_of(kind), 2).ok)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", KINDS)
def test_noise_whose_level_changes_holds_no_component(kind):
    parts = pps.decompose(noise() * levels_of(kind))
    assert not np.any(parts.ok) and np.all(np.isnan(parts.frequency))


@pytest.mark.heavy
def test_a_lone_click_keeps_its_waveform_and_heavy_tails_stay_in_the_residual():
    parts = pps.decompose(CHIRP + 30 * (n == 100) + noise())
    assert set(parts.status.name) == {"BURST"} and np.all(parts.order[:, 0] == 2)
    assert np.all(np.abs(parts.residual[:, 100]) < 6) and np.all(np.isnan(parts.frequency[:, 1]))
    parts = pps.decompose(2 * CHIRP + noise() * levels_of("heavy tails"))
    assert np.mean(parts.ok) > 0.7 and np.all(parts.count[np.asarray(parts.ok)] == 1)


def test_a_short_weak_pulse_is_still_found():
    fit = pps.estimate(1.2 * CHIRP * (np.abs(n - 250) < 32) + noise(), 2)
    assert np.mean(fit.ok) > 0.85


def test_a_burst_at_one_end_widens_the_intervals_as_least_squares_says():
    level = np.where(n >= 496, 6, 1)
    fit = pps.estimate(3 * CHIRP + noise(200) * level, 2, PLAIN)
    solve = np.linalg.pinv(np.vander(n, 3, increasing=True).astype(float))
    expected = np.sqrt(solve[2] ** 2 @ level**2 / 2) / (2 * np.pi * 3)
    assert 0.9 < np.median(fit.std[:, 2]) / expected < 1.5


def test_an_order_that_is_slightly_too_low_shows():
    y = 3 * CHIRP * np.exp(2j * np.pi * 0.7 * (n / N) ** 3) + noise()
    fit = pps.estimate(y, 2)
    assert (
        np.all(fit.misfit > 1) and np.mean(frequency_sigmas(fit, LAW + 2.1 * n**2 / N**3) > 2) < 0.1
    )
    assert np.all(np.abs(fit.coeffs[:, 2] - COEFFS[2]) < 3 * fit.std[:, 2])


def test_few_clean_records_have_their_intervals_widened():
    assert np.mean(pps.estimate(3 * CHIRP + noise(1000), 2, PLAIN).misfit > 1) < 0.015


def test_a_dropped_sample_widens_the_intervals():
    fit = pps.estimate(2.5 * np.delete(wave(COEFFS, N + 1), 256) + noise(), 2)
    assert np.mean(frequency_sigmas(fit, LAW)[np.asarray(fit.ok)] > 2) < 0.1


@pytest.mark.heavy
def test_two_chirps_that_beat_as_one_have_intervals_that_hold_both():
    phases = np.linspace(0, 1, TRIALS, endpoint=False)[:, None]
    parts = pps.decompose(3 * CHIRP * (1 + np.exp(2j * np.pi * (n / N / 2 + phases))) + noise())
    error = np.minimum(*(np.abs(parts.frequency[:, 0] - (LAW + k / N)[None]) for k in (0, 0.5)))
    assert np.mean((error > 2 * parts.frequency_std[:, 0])[np.asarray(parts.ok)]) < 0.1


def test_gaps_that_repeat_leave_aliases_unless_the_band_excludes_them():
    y = np.where(n % 3 == 0, 3 * wave([0, 0.1], N) + noise(), np.nan)
    assert set(pps.estimate(y, 1).status.name) == {"LIKELY_TWIN"}
    fit = pps.estimate(y, 1, band=(0.0, 0.25))
    assert np.all(fit.ok) and np.all(np.abs(fit.coeffs[:, 1] - 0.1) < 4 * fit.std[:, 1])


def test_gaps_at_random_leave_none():
    is_kept = np.random.default_rng(1).random((TRIALS, N)) < 0.5
    assert np.all(pps.estimate(np.where(is_kept, CHIRP + noise(), np.nan), 2).ok)


@pytest.mark.parametrize("amplitude", [0.6, 45])
def test_a_tone_on_a_converters_offset(amplitude):
    fit = pps.estimate(2048 + 2048j + amplitude * wave([0, 0.063], N) + noise(), 1)
    assert np.mean(fit.ok) > 0.9 and np.all(np.abs(fit.coeffs[:, 1] - 0.063) < 4 * fit.std[:, 1])
    assert np.median(fit.snr_db) == pytest.approx(20 * np.log10(amplitude), abs=0.5)
    np.testing.assert_allclose(fit.offset, 2048 + 2048j, atol=0.3)


def test_a_tone_near_zero_is_no_offset():
    frequencies = np.linspace(-2, 2, TRIALS) / N
    fit = pps.estimate(3 * np.exp(2j * np.pi * frequencies[:, None] * n) + noise(), 1)
    assert np.all(fit.ok) and np.all(np.abs(fit.coeffs[:, 1] - frequencies) < 4 * fit.std[:, 1])


def test_a_pedestal_is_set_aside():
    fit = pps.estimate(30 * np.exp(-(((n - 200) / 200) ** 2)) + 3 * CHIRP + noise(), 2)
    assert np.mean(fit.ok) > 0.9 and np.mean(frequency_sigmas(fit, LAW) > 2) < 0.12
    assert np.median(fit.snr_db) == pytest.approx(20 * np.log10(3), abs=0.5)


def test_an_empty_band_gives_no_answer_from_outside_it():
    fit = pps.estimate(3 + noise(), 2, band=(0.1, 0.2))
    middle = fit.coeffs[:, 1] + fit.coeffs[:, 2] * N
    assert not np.any(fit.ok) and not np.any((middle < 0.1) | (middle > 0.2))


def test_strong_noise_in_four_bins_is_no_tone():
    is_kept = np.abs(np.fft.fftfreq(8 * N) - 0.16) < 2 / N
    narrow = np.fft.ifft(np.fft.fft(noise(length=8 * N, seed=1)) * is_kept)[:, :N]
    assert not np.any(pps.estimate(100 * narrow + noise(), 2).ok)


PHASE = np.random.default_rng(2).normal(0, 0.1, (TRIALS, N)).cumsum(1) + np.arange(TRIALS)[:, None]
SMOOTHER = pps.PhaseSmoother(0.01)


@pytest.mark.parametrize("snr_db", [0, 10, 20, 40])
@pytest.mark.parametrize("share", [1, 0])
def test_a_tracker_finds_the_noise_of_a_steady_signal_however_calm_its_phase(snr_db, share):
    track = pps.track_phase(10 ** (snr_db / 20) * np.exp(1j * share * PHASE) + noise(), SMOOTHER)
    assert np.all(track.ok) and np.median(track.noise_variance) == pytest.approx(1, rel=0.25)
    error = np.angle(np.exp(1j * (np.asarray(track.phase) - share * PHASE)))
    assert np.mean(np.abs(error) > 1.96 * track.std) < 0.08


@pytest.mark.parametrize("lasts", [1, 16])
@pytest.mark.parametrize("share", [1, 0])
def test_fading_is_no_fault_of_the_receiver(lasts, share):
    amplitude = 20 * np.abs(noise(length=N // lasts, seed=3)).repeat(lasts, 1)
    assert np.all(pps.track_phase(amplitude * np.exp(1j * share * PHASE) + noise(), SMOOTHER).ok)


@pytest.mark.parametrize(
    "fault",
    [
        lambda z: z + 0.3,
        lambda z: z.real.clip(-0.5, 0.5) + 1j * z.imag.clip(-0.5, 0.5),
        lambda z: np.sign(z.real) + 1j * np.sign(z.imag),
        lambda z: z.real + 1.3j * z.imag,
    ],
    ids=["an offset", "clipping", "one bit", "unequal I and Q"],
)
def test_a_fault_of_the_receiver_is_named(fault):
    track = pps.track_phase(fault(np.exp(1j * PHASE) + noise() / 10), SMOOTHER)
    assert np.mean(track.status == pps.Status.DISTORTED) > 0.9
