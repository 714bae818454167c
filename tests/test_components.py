"""`decompose`. All the complex records share one length, and so do the real ones."""

import json

import jax
import numpy as np
import pytest
from plain import allowance, hiss, wave
from scipy import signal

import ppsjax as pps

pytestmark = pytest.mark.heavy

N, TRIALS = 1024, 12
n = np.arange(N)
UP, DOWN = np.array([0.1, -0.2, 2e-4]), np.array([0.3, 0.25, -1.9e-4])


def noise(power, seed=0):
    return hiss(np.random.default_rng(seed), (TRIALS, N), power)


def slope(coeffs):
    return np.polynomial.Polynomial(coeffs).deriv()(n)


def test_the_joint_bound_is_that_of_a_fisher_matrix_by_hand():
    near = UP + [0, 1e-3, 0]
    columns = [
        column
        for w in (wave(UP, N), wave(near, N))
        for column in (*(2j * np.pi * w * (n / N) ** k for k in range(3)), w)
    ]
    fisher = 2 * (np.conj(columns) @ np.transpose(columns)).real
    both = pps.PolynomialPhase(UP) + pps.PolynomialPhase(near)
    bound = pps.crb(both, pps.GaussianNoise(1.0), N)
    assert bound.signals[1].coeffs[2] * N**4 == pytest.approx(np.linalg.inv(fisher)[6, 6], 1e-6)
    np.testing.assert_allclose(both(n), wave(UP, N) + wave(near, N), atol=1e-10)


@pytest.mark.parametrize("amplitude", [1, 30])
def test_crossing_chirps_reach_the_bound(amplitude):
    y = amplitude * wave(UP, N) + wave(DOWN, N) + noise(1)
    parts = jax.device_get(pps.decompose(y))
    assert np.all(parts.count == 2) and np.all(parts.ok) and np.all(parts.complete)
    falling = np.argmin(parts.coeffs[:, :2, 2], axis=1)
    error = parts.frequency[np.arange(TRIALS), falling] - slope(DOWN)
    bound = 2 * 192 / (2 * np.pi) ** 2 / N**3 / 4 * 2  # The mean over the record, for order 2.
    assert np.nanmean(error**2) < allowance(2 * TRIALS) * 1.2 * bound
    assert np.mean(np.abs(error) < 1.96 * parts.frequency_std[np.arange(TRIALS), falling]) > 0.8
    whole = parts.waveform.sum(1) + parts.residual + parts.offset[:, None]
    np.testing.assert_allclose(whole, y, atol=1e-9)


def test_weak_vibratos_side_by_side_are_not_left_as_sidebands():
    laws = [0.1 * k + 0.02 * np.sin(2 * np.pi * (3 + k) * n / N) for k in (1, 2, 3)]
    clean = np.exp(2j * np.pi * np.cumsum(laws, axis=1)).sum(0)
    parts = pps.decompose(clean + np.vstack([noise(2.5, seed) for seed in range(3)]))
    assert np.sum(np.asarray(parts.count) != 3) <= 1


def test_chirps_that_cross_at_a_small_angle_keep_their_own_tails():
    near = UP + [0.3, 0.015, -1.5e-5]
    parts = jax.device_get(pps.decompose(wave(UP, N) + wave(near, N) + noise(1)))
    rates = np.sort(parts.coeffs[:, :2, 2], axis=1)
    is_right = np.all(np.abs(rates - [near[2], UP[2]]) < 1e-6, axis=1) & (parts.count == 2)
    assert is_right.sum() >= TRIALS - 1


def test_bent_laws_that_cross_are_right_or_not_ok():
    bends = 0.015 * np.sin(2 * np.pi * (n / N + np.array([[0.1], [0.5], [0.8]])))
    laws = np.linspace([-0.3, 0.2, 0.0], [0.3, -0.25, 0.1], N).T + bends
    y = np.exp(2j * np.pi * (np.cumsum(laws, 1) - laws / 2)).sum(0) + noise(1)
    parts = jax.device_get(pps.decompose(y))
    by_start = np.argsort(parts.frequency[:, :3, 50], axis=1)[..., None]
    frequency, std = (
        np.take_along_axis(x, by_start, 1) for x in (parts.frequency, parts.frequency_std)
    )
    error = np.abs(frequency - laws[[0, 2, 1]])[..., 50:-50]
    is_right = error.max(axis=(1, 2)) < 0.01
    assert is_right.sum() >= TRIALS - 1 and not np.any(parts.ok & ~is_right)
    assert np.mean((error < 1.96 * std[..., 50:-50])[is_right]) > 0.88


def test_two_laws_that_touch_and_also_cross_keep_their_own_tails():
    laws = np.array([[0.004, -1.37, 1.793], [-0.48, 0.228, 0.603], [-0.1, 0.186, 0.262]])
    laws = np.polynomial.polynomial.polyval(n / N, laws.T)
    clean = np.exp(2j * np.pi * np.cumsum(laws, 1))
    parts = jax.device_get(pps.decompose(clean.sum(0) + noise(1)))
    shares = np.abs(parts.waveform @ clean.conj().T).max(1) / N
    assert np.sum(shares.min(1) > 0.85) >= TRIALS - 3


def test_free_laws_that_run_close_are_not_two_ok_components():
    law = 0.1 + 0.03 * np.sin(20 * n / N)
    laws = np.array([law, law + 0.02 * (1 - n / N) ** 2 + 0.004])
    parts = pps.decompose([1, 0.8] @ np.exp(2j * np.pi * np.cumsum(laws, 1)) + noise(0.1))
    several = np.asarray(parts.count) > 1
    assert several.any() and set(parts.status[several].name) == {"UNRESOLVED"}


def test_polynomials_of_a_high_order_that_touch_are_unresolved_unless_it_was_given():
    t = n / N
    law = 0.1 + 0.05 * np.polynomial.Chebyshev.basis(7, [0, 1])(t)
    laws = np.array([law, law + 0.01 + 0.6 * (t - 0.5) ** 2])
    y = [1, 0.8] @ np.exp(2j * np.pi * np.cumsum(laws, 1)) + noise(0.01)
    parts = pps.decompose(y)
    assert np.all(parts.order[:, :2] == 8) and set(parts.status.name) == {"UNRESOLVED"}
    assert np.all(pps.decompose(y, order=8).ok)


@pytest.mark.parametrize("power", [0, 1e-6])
@pytest.mark.parametrize("scale", [1e-30, 1e9])
def test_clean_chirps_and_tones_are_counted_right(power, scale):
    tones = sum(wave([0.0, frequency], N) for frequency in (0.1, 0.13, -0.2, 0.31))
    y = np.array([wave(UP, N) + 0.5 * wave(DOWN, N), tones]) + noise(power)[:2]
    parts = pps.decompose(scale * y)
    assert np.all(parts.ok) and parts.order.tolist() == [[2, 2, -1, -1], [1, 1, 1, 1]]
    np.testing.assert_allclose(parts.envelope[0, :2, 500] / scale, [1, 0.5], rtol=3e-4)


def test_clean_tones_are_counted_right_at_any_phase():
    phases, shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 8, 4, 1))
    frequencies = np.array([[0.1], [0.13], [-0.2], [0.31]]) + 0.01 * shifts
    for pair in np.exp(2j * np.pi * (phases + frequencies * n)).sum(1).reshape(4, 2, N):
        parts = pps.decompose(pair)
        assert np.all(parts.ok) and np.all(parts.order == 1)


def test_a_click_does_not_hide_a_chirp():
    parts = pps.decompose(wave(UP, N) + 1000 * (n == 500) + noise(0.01)[0])
    whole = np.flatnonzero(np.diff(parts.extent)[:, 0] == N)
    assert parts.coeffs[whole, 2].tolist() == pytest.approx([UP[2]], rel=1e-4)


def test_noise_holds_nothing():
    for w in (noise(1), signal.lfilter([1], [1, -0.9], noise(1))):
        parts = pps.decompose(w)
        assert not np.any(parts.count) and set(parts.status.name) == {"NO_SIGNAL"}


def test_louder_noise_in_a_narrow_band_is_left_in_the_residual():
    spectrum = np.fft.fft(np.hstack([noise(1), noise(1, seed=1)]))
    narrow = np.fft.ifft(spectrum * (np.abs(np.fft.fftfreq(2 * N) + 0.3) < 1 / 160))[:, :N]
    rest = 3 * narrow / narrow.std() + noise(1, seed=2)
    parts = jax.device_get(pps.decompose(np.exp(1j * n) + rest))
    assert np.all(parts.ok) and np.mean(parts.count == 1) >= 0.9
    assert np.median(np.abs(parts.residual - rest) ** 2) < 0.01


def test_a_hyperbolic_sweep_is_followed_into_its_steep_start():
    parts = pps.decompose(np.exp(2j * np.pi * 0.4 * N / 9 * np.log1p(9 * n / N)) + noise(0.1))
    error = np.asarray(parts.frequency[:, 0]) - 0.4 / (1 + 9 * n / N)
    assert np.mean(np.isnan(error)) < 0.01 and np.sqrt(np.nanmean(error**2)) < 4e-4


def test_the_order_comes_from_the_data():
    orders = np.arange(1, 6)
    phases = [0.1 * n + 12 * (2 * n / N - 1) ** order for order in orders]
    parts = pps.decompose(np.exp(2j * np.pi * np.array(phases)) + noise(0.3)[:5])
    np.testing.assert_array_equal(parts.order[:, 0], orders)


def test_vibrato_gets_a_smooth_law():
    frequency = 0.2 + 0.05 * np.sin(9 * np.pi * n / N)
    phase = 0.2 * n - 0.05 * N / (9 * np.pi) * np.cos(9 * np.pi * n / N)
    parts = pps.decompose(np.exp(2j * np.pi * phase) + noise(10**-0.5))
    assert np.all(parts.count == 1) and np.all(parts.order[:, 0] == -1)
    assert np.nanmean((np.asarray(parts.frequency[:, 0]) - frequency) ** 2) < 1.5e-3**2


@pytest.mark.parametrize("first", [0.5, 0.0])
def test_harmonics_are_numbered_even_without_their_fundamental(first):
    s = wave([0.0, 0.05, 3e-5], N)
    parts = pps.decompose(first * s + 2 * s**2 + s**3 + noise(0.1))
    count = 2 + (first > 0)
    assert np.all(parts.count == count) and np.all(parts.family[:, :count] == 0)
    assert np.all(np.asarray(parts.harmonic[:, :count]) == [2, 3, 1][:count])


def test_gaps_an_offset_a_band_and_bad_records():
    y = wave(UP, N) + 5 * np.exp(2j * np.pi * 0.4 * n) + 2 + noise(0.1)
    y[0], y[1, 5], y[2:, 400:450] = np.nan, np.inf, np.nan
    parts = pps.decompose(y, band=(-0.3, 0.3))
    assert parts.status[:2].name == ["NO_DATA", "NOT_FINITE"] and np.all(parts.count[2:] == 1)
    np.testing.assert_allclose(parts.coeffs[2:, 0, 2], UP[2], rtol=1e-3)
    np.testing.assert_allclose(parts.offset[2:], 2, atol=0.1)


def test_the_filter_carries_components_through_a_crossing_and_impulses():
    k = np.arange(2 * N)
    truths = np.array([[0.1, -0.2, 7e-5], [0.3, 0.2, -6e-5]])
    y = [1, 0.7] @ wave(truths, 2 * N) + hiss(np.random.default_rng(0), 2 * N, 0.02)
    y[N + 50 :: 40] += 8
    mixture = pps.ImpulsiveNoise(0.03, 0.02, 60.0)
    trace = pps.track_components(y[N:], pps.decompose(y[:N]), noise=mixture)
    expected = truths[:, 1:2] + 2 * truths[:, 2:] * k[N:]
    np.testing.assert_allclose(trace.frequency[:2], expected, atol=1e-4)
    assert np.all(trace.impulse_probability[50::40] > 0.99) and np.isnan(trace.phase[2:]).all()


@pytest.mark.parametrize(
    ("arguments", "word"),
    [((np.ones(20),), "32 samples"), ((np.ones(99), 0), "components"), ((np.ones(99), 2, 9), "8")],
)
def test_bad_arguments_are_named(arguments, word):
    with pytest.raises(ValueError, match=word):
        pps.decompose(*arguments)


def test_the_command_prints_draws_and_saves(command, scratch):
    np.save("a.npy", 2 * wave(UP, N) + wave(DOWN, N) + noise(0.01)[0])
    assert command("decompose", "a.npy", "--plot", "a.png", "--out", "b.npy").exit_code == 0
    np.testing.assert_allclose(np.load("b.npy"), [2 * wave(UP, N), wave(DOWN, N)], atol=0.05)
    assert (scratch / "a.png").exists()
    assert len(json.loads(command("decompose", "a.npy", "--json").stdout)["components"]) == 2


def test_the_bat_call_is_one_family(recordings):
    y = pps.read(recordings / "rice_bat.asc").samples
    parts = pps.decompose(y)
    assert np.sum(np.asarray(parts.family) == 0) >= 3
    assert np.var(parts.residual) < 0.05 * np.var(y)
