"""The default on chirps as they are recorded. All share one shape, which is compiled once."""

import json

import jax
import numpy as np
import pytest
from plain import allowance, hiss, wave
from scipy import linalg, signal

import ppsjax as pps

pytestmark = pytest.mark.heavy

N, TRIALS = 1024, 24
n = np.arange(N)
COEFFS = np.array([0.1, 0.05, 7e-5])
CHIRP = wave(COEFFS, N)
DESIGN = 2 * np.pi * np.vander(n / N, 3, increasing=True)


def noise(power=0.1, pole=0.0, seed=0):
    white = hiss(np.random.default_rng(seed), (TRIALS, N + 200), power * (1 - pole**2))
    return signal.lfilter([1], [1, -pole], white)[:, 200:]


def rate_bound(envelope, power=0.1, pole=0.0):
    """For u2, with the envelope and the noise's covariance known."""
    slopes = 1j * (envelope * CHIRP)[:, None] * DESIGN
    solved = linalg.solve_toeplitz(power * pole**n, slopes)
    return np.linalg.inv(2 * (slopes.conj().T @ solved).real)[2, 2] / N**4


def gate(start, stop):
    return ((n >= start) & (n < stop)).astype(float)


@pytest.mark.parametrize(
    ("envelope", "offset", "pole"),
    [
        (signal.windows.hann(N), 0, 0),
        (np.exp(-4 * n / N), 0, 0),
        (gate(300, 600), 0, 0),
        (gate(700, 760), 0, 0),
        (gate(0, N), 3 - 2j, 0),
        (gate(0, N), 0, 0.9),
    ],
    ids=["Hann", "decay", "a third", "a seventeenth", "offset", "coloured"],
)
def test_it_nears_the_bound_that_knows_the_envelope_and_the_colour(envelope, offset, pole):
    fit = pps.estimate(envelope * CHIRP + offset + noise(pole=pole), 2)
    error = np.asarray(fit.coeffs)[:, 2] - COEFFS[2]
    assert np.sum(~np.asarray(fit.ok)) <= 2 and np.sum(~np.asarray(fit.alone)) <= 1
    assert np.mean(error**2) < allowance(TRIALS) * rate_bound(envelope, pole=pole)
    assert np.sum(np.abs(error) > 2.58 * np.asarray(fit.std)[:, 2]) <= 2
    # The mean of coloured noise is itself an offset.
    np.testing.assert_allclose(fit.offset, offset, atol=0.05 / (1 - pole) ** 0.5)
    if set(envelope) == {0, 1}:
        edges = np.flatnonzero(envelope)[[0, -1]] + [0, 1]
        np.testing.assert_allclose(np.median(fit.extent, axis=0), edges, atol=1)
        assert np.mean(fit.amplitude) == pytest.approx(1, abs=0.04)


def test_a_clean_record_keeps_the_plain_model():
    y = CHIRP + noise()
    fit = pps.estimate(y, 2)
    plain = pps.estimate(y, 2, pps.Polished(lambda y, order: COEFFS))
    assert np.all(np.asarray(fit.extent) == [0, N]) and np.all(fit.alone) and not np.any(fit.offset)
    assert np.abs((fit.coeffs - plain.coeffs) / plain.std).max() < 1e-3


def test_coloured_noise_alone_is_not_ok():
    assert not np.any(pps.estimate(noise(pole=0.9), 2).ok)
    sections = signal.butter(6, 0.1, output="sos")
    assert not np.any(pps.estimate(signal.sosfilt(sections, noise()) + noise(1e-6, seed=1), 2).ok)


def test_noise_in_a_fortieth_of_the_band_is_seldom_ok():
    spectrum = np.fft.fft(np.hstack([noise(1), noise(1, seed=1)]))
    narrow = np.fft.ifft(spectrum * (np.abs(np.fft.fftfreq(2 * N) - 0.16) < 1 / 80))[:, :N]
    assert np.sum(pps.estimate(narrow + noise(4e-4, seed=2), 2).ok) <= 3


def narrow_noise(low, high):
    """Real, of unit power."""
    frequency = np.abs(np.fft.fftfreq(2 * N))
    spectrum = np.fft.fft(np.hstack([noise(1), noise(1, seed=1)]))
    w = np.fft.ifft(spectrum * (frequency > low) * (frequency < high))[:, :N].real
    return w / w.std()


@pytest.mark.parametrize(("band", "power"), [((0.01, 0.022), 0.6), ((0.2, 0.212), 2)])
def test_narrow_noise_is_no_fading_chirp_however_near_the_floor(band, power):
    y = narrow_noise(*band) + noise(power, seed=2).real
    assert np.mean(pps.estimate(y, 2).ok) < 0.15


def test_a_tone_is_preferred_to_louder_noise_in_a_narrow_band():
    y = np.cos(0.24 * np.pi * n) + 4 * narrow_noise(0.01, 0.022) + noise(0.2, seed=2).real
    fit = pps.estimate(y, 2)
    assert np.sum(~(fit.ok & (np.abs(fit.coeffs[:, 1] - 0.12) < 1e-3))) <= 1


def test_a_tone_that_fades_or_wanders_is_not_taken_for_narrow_noise():
    walk = np.cumsum(np.random.default_rng(1).normal(0, 0.02, (TRIALS, N)), axis=1)
    for shape, phase in [(np.exp(-4 * n / N), 0), (np.hanning(N), walk)]:
        assert np.all(pps.estimate(shape * np.cos(0.8 * n + phase) + noise(0.1).real, 2).ok)


def test_a_real_chirp_is_not_lost_to_louder_rumble():
    fit = pps.estimate((CHIRP + noise(20, pole=0.99)).real, 2)
    assert np.sum(np.abs(np.asarray(fit.coeffs)[:, 2] / COEFFS[2] - 1) > 0.01) == 0
    assert np.sum(~np.asarray(fit.ok)) <= 1


def test_a_tone_is_not_taken_into_the_colour_of_a_far_louder_rumble():
    frequency = np.abs(np.fft.fftfreq(2 * N))
    spectrum = np.fft.fft(np.hstack([noise(1), noise(1, seed=1)])) * (frequency < 0.03)
    rumble = np.fft.ifft(spectrum)[:, :N].real
    fit = pps.estimate(np.cos(0.4 * np.pi * n) + 8 * rumble / rumble.std() + noise(0.2).real, 2)
    assert np.mean(fit.ok & (np.abs(fit.coeffs[:, 1] - 0.2) < 1e-3)) > 0.8


def test_a_loud_pulse_among_its_echoes_is_not_lost_to_a_faint_hum():
    u = (n - np.r_[50, 190:700:70][:, None]) / 300
    echoes = np.sin(np.pi * u.clip(0, 1)) * np.cos(2 * np.pi * (15 * u + 25 * u**2))
    y = np.r_[1, [0.4] * 8] @ echoes + 0.08 * np.cos(0.02 * n) + noise(2e-5).real
    assert np.median(pps.estimate(y, 2).coeffs[:, 2]) == pytest.approx(25 / 300**2, rel=0.03)


@pytest.mark.parametrize("power", [1e-5, 1e-2])
def test_a_band_shuts_out_a_hum_however_clean_the_record(power):
    taper = np.sin(np.pi * ((n - 300) / 480).clip(0, 1)) ** 2
    y = taper * CHIRP + 3 * wave([0.2, 0.0125], N) + noise(power)
    fit = pps.estimate(y, 2, band=(0.04, 0.25))
    assert np.mean(fit.ok) > 0.9 and np.median(fit.coeffs[:, 2]) == pytest.approx(7e-5, rel=1e-3)
    assert np.median(fit.std[:, 2]) < 2 * np.sqrt(rate_bound(taper, power))


def test_a_second_component_is_noticed_and_a_band_keeps_off_it():
    tone = np.exp(2j * np.pi * 0.35 * n)
    beside = pps.estimate(CHIRP + 0.32 * tone + noise(), 2)
    assert not np.any(beside.alone) and np.all(beside.ok)
    confined = pps.estimate(CHIRP + 10 * tone + noise(), 2, band=(0.02, 0.25))
    assert np.all(confined.ok)
    assert np.abs(confined.coeffs[:, 2] - COEFFS[2]).max() < 5 * rate_bound(gate(0, N)) ** 0.5


def test_intervals_widen_for_a_wandering_phase():
    walk = np.cumsum(np.random.default_rng(1).normal(size=(TRIALS, N)) * 0.02, axis=1)
    fit = pps.estimate(CHIRP * np.exp(1j * walk) + noise(), 2)
    scaled = np.abs(np.asarray(fit.coeffs)[:, 2] - COEFFS[2]) / np.asarray(fit.std)[:, 2]
    assert np.all(fit.ok) and np.sum(scaled > 1.96) <= 5 and np.median(scaled) > 0.2


def test_padding_changes_nothing():
    y = (signal.windows.tukey(N, 0.5) * CHIRP + noise())[:, :900]
    short = pps.estimate(y, 2)
    padded = pps.estimate(np.pad(y, ((0, 0), (0, N - 900)), constant_values=np.nan), 2)
    np.testing.assert_allclose(short.coeffs, padded.coeffs, rtol=1e-7)
    assert np.max(short.extent) <= 900


def test_coloured_noise_has_its_covariance_and_its_bound():
    model = pps.ColouredNoise([0.9], variance=0.1)
    w = np.asarray(model.sample(jax.random.key(0), (20_000, 4), complex))
    np.testing.assert_allclose(
        (w.T @ w.conj()).real / len(w), 0.1 * linalg.toeplitz(0.9 ** n[:4]), rtol=0.03
    )
    slopes = np.column_stack([1j * CHIRP[:, None] * DESIGN, CHIRP])
    fisher = 2 * (slopes.conj().T @ linalg.solve_toeplitz(0.1 * 0.9**n, slopes)).real
    bound = pps.crb(pps.PolynomialPhase(COEFFS), model, N)
    expected = np.diag(np.linalg.inv(fisher))[:3] / float(N) ** (2 * np.arange(3))
    np.testing.assert_allclose(bound.coeffs, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="stab|stationary"):
        pps.ColouredNoise([1.1], variance=1.0)


@pytest.mark.parametrize("band", [(0.3, 0.2), (100, 200), (0.1,), "low"])
def test_a_bad_band_is_named(band):
    with pytest.raises((ValueError, TypeError), match="band"):
        pps.estimate(CHIRP, 2, band=band)


def test_the_command_tells_of_the_extent_and_the_interference(command, scratch):
    np.save("a.npy", gate(200, 800) * CHIRP + 0.3 * np.exp(2j * np.pi * 0.35 * n) + noise()[0])
    said = command("estimate", "a.npy", "--order", 2, "--plot", "a.png").stdout
    assert "decompose" in said and "extent" in said and (scratch / "a.png").exists()
    report = json.loads(command("estimate", "a.npy", "--order", 2, "--json").stdout)
    assert report["extent"] == pytest.approx([200, 800], abs=3) and not report["alone"]
