import itertools

import jax
import numpy as np
import pytest
from plain import hiss
from scipy import integrate, optimize, special, stats

import ppsjax as pps
from ppsjax.engines.trellis import forward_backward
from ppsjax.runtime.tracing import own_settings

NOISE, KEY = pps.GaussianNoise(0.1), jax.random.key(0)


def scans(trials=400, length=100, variance=0.1, step=0.1, fading=True):
    rng = np.random.default_rng(0)
    phase = rng.uniform(-np.pi, np.pi, (trials, 1))
    phase = phase + np.cumsum(rng.normal(size=(trials, length)) * np.sqrt(step), axis=1)
    amplitude = np.sqrt(rng.exponential(size=phase.shape)) if fading else np.ones(phase.shape)
    return amplitude * np.exp(1j * phase) + hiss(rng, phase.shape, variance), amplitude, phase


def mse(estimate, phase):
    return np.mean(np.angle(np.exp(1j * (np.asarray(estimate) - phase))) ** 2)


def trellis(levels, step):
    grid = 2 * np.pi * (np.arange(levels) - (levels - 1) // 2) / levels
    moves = sum(
        np.exp(-((grid[:, None] - grid + 2 * np.pi * k) ** 2) / (2 * step)) for k in range(-3, 4)
    )
    return grid, moves / moves.sum(axis=1)


def levels_of(phase, levels):
    return np.rint(np.asarray(phase) * levels / (2 * np.pi)).astype(int) + (levels - 1) // 2


@pytest.mark.parametrize("levels", [4, 5])
def test_viterbi_equals_brute_force(levels):
    z, amplitude, _ = scans(20, 6, variance=1.0)
    grid, moves = trellis(levels, 0.8)
    paths = np.array(list(itertools.product(range(levels), repeat=6)))
    metrics = 2 * ((amplitude * z) @ np.exp(-1j * grid[paths]).T).real
    metrics += np.log(moves[paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    track = pps.track_phase(z, pps.Viterbi(levels, 0.8), amplitude, pps.GaussianNoise(1.0))
    np.testing.assert_allclose(track.phase, grid[paths[metrics.argmax(axis=1)]])


@pytest.mark.parametrize("levels", [2, 9, 16, 17, 63, 131])
def test_viterbi_has_the_optimal_metric(levels):
    z, amplitude, _ = scans(3, 400)
    grid, moves = trellis(levels, 0.1)
    scores, best = 20 * ((amplitude * z)[..., None] * np.exp(-1j * grid)).real, 0
    for k in range(400):
        best = scores[:, k] + (np.max(best[:, None] + np.log(moves), axis=2) if k else 0)
    path = levels_of(pps.track_phase(z, pps.Viterbi(levels, 0.1), amplitude, NOISE).phase, levels)
    found = np.take_along_axis(scores, path[..., None], 2).sum(axis=(1, 2))
    np.testing.assert_allclose(found + np.log(moves[path[:, :-1], path[:, 1:]]).sum(1), best.max(1))


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(
    ("variance", "step"), [(0.1, 0.1), (1e-9, 0.1), (30.0, 1e-3), (0.1, 1e-12)]
)
def test_both_ways_of_keeping_the_path_agree(known, variance, step):
    z, amplitude, _ = scans(20, 60, variance, step)
    z[:, 20:25], noise = np.nan, pps.GaussianNoise(variance)
    whole, lagged = (
        pps.track_phase(z, pps.Viterbi(15, step, lag), amplitude if known else None, noise).phase
        for lag in (None, 59)
    )
    seen = np.isfinite(z)  # Inside a gap, the same moves in another order tie.
    np.testing.assert_array_equal(whole[seen], lagged[seen])


@pytest.mark.parametrize(("levels", "lag"), [(15, None), (15, 10), (63, None)])
def test_a_scan_has_the_same_path_in_a_large_batch_as_in_a_small_one(levels, lag):
    z, amplitude, _ = scans(1101, 20)
    many, few = (
        pps.track_phase(z[::k], pps.Viterbi(levels, 0.1, lag), amplitude[::k], NOISE).phase
        for k in (1, 100)
    )
    np.testing.assert_array_equal(many[::100], few)


@pytest.mark.heavy
def test_the_methods_rank_as_promised():
    z, amplitude, phase = scans()
    viterbi = mse(pps.track_phase(z, pps.Viterbi(15, 0.1), amplitude, NOISE).phase, phase)
    lagged, hasty = (
        pps.track_phase(z, pps.Viterbi(15, 0.1, lag), amplitude, NOISE) for lag in (10, 0)
    )
    assert mse(lagged.phase, phase) == pytest.approx(viterbi, rel=0.02)
    assert np.all(np.asarray(hasty.ambiguous) == 1400) and np.mean(lagged.ambiguous) < 2
    for told, noise in ((amplitude, NOISE), (None, NOISE), (amplitude, None), (None, None)):
        track = pps.track_phase(z, pps.PhaseSmoother(0.1), told, noise)
        assert mse(track.phase, phase) < 0.85 * viterbi and np.all(track.ok)
        assert np.mean(track.std**2) == pytest.approx(mse(track.phase, phase), rel=0.07)
        assert np.mean(track.noise_variance) == pytest.approx(0.1, rel=0.1)
    assert viterbi < mse(pps.track_phase(z, pps.PLL(0.1), amplitude, NOISE).phase, phase)


@pytest.mark.parametrize("known", [True, False])
def test_the_smoother_against_sums_over_all_paths(known):
    z, amplitude = np.array([0.9 + 0.4j, -0.3 + 1.1j, 0.2 + 1.3j]), np.array([1.0, 0.7, 1.2])
    grid, moves = trellis(60, 0.5)

    def density(a):
        return np.exp(-(np.abs(z[:, None] - a * np.exp(1j * grid)) ** 2) / 0.4) / (0.4 * np.pi)

    power = np.mean(np.abs(z) ** 2) - 0.4
    rayleigh = integrate.quad_vec(
        lambda a: density(a) * 2 * a / power * np.exp(-a * a / power), 0, 9
    )
    each = density(amplitude[:, None]) if known else rayleigh[0]
    joint = np.einsum("i,ij,j,jk,k->ijk", each[0] / 60, moves, each[1], moves, each[2])
    middle = joint.sum(axis=(0, 2)) @ np.exp(1j * grid) / joint.sum()
    track = pps.track_phase(
        z, pps.PhaseSmoother(0.5), amplitude if known else None, pps.GaussianNoise(0.4)
    )
    assert float(track.phase[1]) == pytest.approx(np.angle(middle))
    assert float(track.std[1]) == pytest.approx(np.sqrt(-2 * np.log(np.abs(middle))))
    assert float(track.log_likelihood) == pytest.approx(np.log(joint.sum()))


@pytest.mark.parametrize(("variance", "step"), [(1e-3, 0.1), (1e-8, 0.1), (0.1, 1e-3)])
def test_the_smoother_has_no_quantisation_floor(variance, step):
    z, _, phase = scans(20, 400, variance, step, fading=False)
    track = pps.track_phase(z, pps.PhaseSmoother(step), 1.0, pps.GaussianNoise(variance))
    wiener = variance / 2 / np.sqrt(1 + 2 * variance / step)
    assert mse(track.phase, phase) / wiener == pytest.approx(1, rel=0.15)


def test_the_step_variance_is_learned_by_gradient():
    z, amplitude, _ = scans(100)

    @jax.jit
    @jax.grad
    def slope(log_step):
        method = pps.PhaseSmoother(jax.numpy.exp(log_step))
        return pps.track_phase(z, method, amplitude, NOISE).log_likelihood.mean() / 100

    log_step = np.log(0.5)
    for _ in range(12):
        log_step += 3 * float(slope(log_step))
    assert np.exp(log_step) == pytest.approx(0.1, rel=0.1)


def test_a_float32_stream_equals_one_shot_and_float64():
    z, amplitude, _ = scans(1, 200_000)
    method, single = pps.Viterbi(15, 0.1, lag=10), z[0].astype(np.complex64)
    state, parts = method.init(NOISE), []
    for chunk, level in zip(np.split(single, 4), np.split(amplitude[0], 4)):
        state, phase = method.update(state, chunk, level)
        parts.append(np.asarray(phase))
    assert parts[0].dtype == np.float32 and np.isnan(parts[0][:10]).all()
    streamed = levels_of(np.r_[np.concatenate(parts)[10:], method.flush(state)], 15)
    whole = levels_of(pps.track_phase(z[0], method, amplitude[0], NOISE).phase, 15)
    assert np.mean(streamed != whole) < 5e-5


@pytest.mark.parametrize("make", [pps.Viterbi, pps.PhaseSmoother, pps.PLL])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_gaps_and_extremes(make, dtype):
    z, amplitude = np.full((4, 30), np.exp(2j * np.pi / 15), dtype), np.ones((4, 30))
    z[0, 10:20], amplitude[1, 10:20], z[1, 10:20], z[2], z[3, 0] = np.nan, 0, -1, np.nan, np.inf
    for step, variance in ((0.1, 0.1), (1e-12, 0.1), (0.1, 1e-20)):
        track = pps.track_phase(z, make(step_variance=step), amplitude, pps.GaussianNoise(variance))
        np.testing.assert_allclose(track.phase[:2], 2 * np.pi / 15, atol=0.02)
        assert track.status.name == ["OK", "OK", "NO_DATA", "NOT_FINITE"]


def test_the_loop_has_its_textbook_variance():
    z, _, phase = scans(50, 2000, 0.02, 0, fading=False)
    track = pps.track_phase(z, pps.PLL(0.1, gain=0.3), 1.0, pps.GaussianNoise(0.02))
    assert mse(track.phase, phase) == pytest.approx(0.01 * 0.3 / 1.7, rel=0.05)


def test_theory():
    theory, q = pps.scan_theory, lambda x: special.ndtr(-x)
    gap, sinc = 1 - np.cos(2 * np.pi / 7), 1 - np.sinc(2 / 7)
    rates = {
        ("step", False): q(np.sqrt(10 * gap)),
        ("linear", False): q(np.sqrt(20 * sinc)),
        ("step", True): 1 / (2 + 20 * gap),
        ("linear", True): 0.5 / (1 + 5 * sinc) ** 2,
    }
    for case, rate in rates.items():
        expected = (1 + 3 * (8 - 2 / 3) * rate) / 49 * np.pi**2 / 3
        assert float(theory.predicted_mse(7, 10, *case)) == pytest.approx(expected)
    averaged = integrate.quad(lambda e: q(np.sqrt(gap * e)) * np.exp(-e), 0, 40)[0]
    assert float(theory.mse_lower_bound(7, 0, fading=True)) == pytest.approx(
        8 * np.pi**2 * averaged / 49
    )
    assert float(theory.pll_variance(10)) == pytest.approx(2 * float(theory.single_sample_crb(10)))
    z, _, phase = scans(variance=10**-2.2, step=0.5, fading=False)  # Q's argument is 7.7.
    track = pps.track_phase(z, pps.Viterbi(7, 0.5), 1.0, pps.GaussianNoise(10**-2.2))
    assert mse(track.phase, phase) == pytest.approx(float(theory.predicted_mse(7, 22)), rel=0.1)


def test_scan_models():
    walk = np.asarray(pps.scans.wrapped_walk(KEY, (200, 100), 0.1))
    assert (
        mse(walk[:, 1:], walk[:, :-1]) == pytest.approx(0.1, rel=0.05)
        and np.abs(walk).max() <= np.pi
    )
    fade = np.asarray(pps.scans.rayleigh_amplitude(KEY, (2000, 10), 3.0, coherence=4))
    assert np.all(fade[:, 0] == fade[:, 3]) and np.mean(fade**2) == pytest.approx(3, rel=0.06)
    smooth, rough = (np.asarray(pps.scans.tactical_phase(KEY, (200, 100), r)) for r in (0, 0.31))
    assert mse(rough, smooth) == pytest.approx(0.31**2, rel=0.05)
    guess = np.asarray(pps.scans.perturb_amplitude(KEY, np.ones(20_000), 0.2, 0.3))
    assert np.mean(guess**2) == pytest.approx(1.5, rel=0.03)
    passband = 2 * np.cos(np.pi / 4 * np.arange(64) + np.repeat([0.3, -2.0], 32))
    np.testing.assert_allclose(
        pps.scans.quadrature_demodulate(passband, 1 / 8, 32), 2 * np.exp([0.3j, -2j])
    )


def test_ranging():
    ranging, distance = pps.ranging, np.linspace(0, 20, 200)
    assert float(ranging.ambiguity_interval(25e6)) == pytest.approx(5.99585)
    phase = ranging.to_phase(distance, 25e6)
    np.testing.assert_allclose(
        ranging.to_range(ranging.unwrap(phase, 2.0), 25e6), distance, atol=1e-9
    )
    np.testing.assert_allclose(ranging.unwrap([1.0, -2.5], 2.0), [1.0, -2.5])
    for mapping in ("triangle", "cosine"):
        assert np.abs(np.diff(ranging.display(phase, mapping))).max() < 0.06


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: pps.Viterbi(), "step_variance"),
        (lambda: pps.PhaseSmoother(-0.1), "step_variance"),
        (lambda: pps.Viterbi(1, 0.1), "levels"),
        (lambda: pps.Viterbi(15, 0.1, -1), "lag"),
        (lambda: pps.Viterbi(15, 0.1).init(NOISE), "lag"),
        (lambda: pps.track_phase(np.ones(5), pps.PLL(0.1)), "complex"),
        (lambda: pps.track_phase(np.ones(5, complex), pps.PLL(0.1), np.ones(4)), "amplitude"),
    ],
)
def test_bad_arguments_are_named(call, word):
    with pytest.raises((ValueError, TypeError), match=word):
        call()


def test_layers_of_the_trellis_equal_one_large_hidden_markov_model():
    rng = np.random.default_rng(0)
    likelihoods, moves = rng.uniform(size=(6, 1, 2, 3)), np.log([0.2, 0.6, 0.2])
    transition = np.kron(0.7 * np.eye(2) + 0.15, 0.4 * np.eye(3) + 0.2)
    paths = np.array(list(itertools.product(range(6), repeat=6)))
    chances = likelihoods.reshape(6, 6)[np.arange(6), paths].prod(1) / 6
    chances *= transition[paths[:, :-1], paths[:, 1:]].prod(1)
    found, evidence = own_settings(forward_backward)(
        *map(jax.numpy.asarray, (likelihoods, moves, np.full((1, 1, 1), 0.7)))
    )
    assert evidence[0] == pytest.approx(np.log(chances.sum()))
    np.testing.assert_allclose(found[3].ravel(), np.bincount(paths[:, 3], chances) / chances.sum())


def test_the_joint_smoother_gains_from_slow_fading_and_gives_the_amplitude():
    keys = jax.random.split(jax.random.key(0), 3)
    phase = np.asarray(pps.scans.wrapped_walk(keys[0], (100, 100), 0.1))
    amplitude = np.asarray(pps.scans.rayleigh_amplitude(keys[1], phase.shape, coherence=10))
    z = amplitude * np.exp(1j * phase) + NOISE.sample(keys[2], phase.shape, complex)
    joint = pps.track_phase(z, pps.JointSmoother(0.1), noise=NOISE)
    alone = pps.track_phase(z, pps.PhaseSmoother(0.1), noise=NOISE)
    assert mse(joint.phase, phase) < 0.98 * mse(alone.phase, phase) and alone.amplitude is None
    assert np.mean((joint.amplitude - amplitude) ** 2) < 0.5 * np.mean((abs(z) - amplitude) ** 2)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_a_butterworth_receiver_lets_in_the_lobe_at_zero_as_its_formula_says(order):
    s = pps.scans.detector_output(np.full(64, np.exp(0.5j)), 1.25 / 32, 32)
    z = pps.scans.quadrature_demodulate(s, 1.25 / 32, 32, filter=f"butterworth-{order}")
    # The lobe at 0 is twice the wanted one and 2.5 cut-offs away; that at −f is 5 away.
    leaks = 4 / (1 + 2.5 ** (2 * order)) + 1 / (1 + 5.0 ** (2 * order))
    assert np.mean(abs(z[16:48] - np.exp(0.5j)) ** 2) == pytest.approx(leaks, rel=0.01)


def test_an_ideal_receiver_passes_the_studys_noise_and_a_bad_filter_is_named():
    scans = pps.PhaseScans(2000, "constant", modulation=2.25, filter="ideal")
    signal, noise = scans.draw(jax.random.key(0), NOISE)
    assert np.var(scans.noiseless(signal, 1.0, NOISE).y + noise) == pytest.approx(
        NOISE.variance, rel=0.07
    )
    with pytest.raises(ValueError, match="like butterworth-2"):
        pps.PhaseScans(modulation=2.25, filter="gentle")


@pytest.mark.parametrize("variance", [1e-4, 0.1, 1.0, 10.0])
def test_the_noise_beside_known_amplitudes_is_the_likeliest_by_rices_law(variance):
    z, amplitude, _ = scans(trials=3, variance=variance)
    found = pps.track_phase(z, pps.PLL(0.1), amplitude).noise_variance

    def surprise(log_variance, k):
        deviation = np.exp(log_variance / 2) / np.sqrt(2)
        return -stats.rice.logpdf(abs(z[k]), amplitude[k] / deviation, scale=deviation).sum()

    near = np.log(variance) + np.array([-1, 1])
    likeliest = [optimize.minimize_scalar(surprise, bounds=near, args=(k,)).x for k in range(3)]
    np.testing.assert_allclose(found, np.exp(likeliest), rtol=3e-3)
