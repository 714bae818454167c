"""The fast forms of simple things, against the plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import hiss, records
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import ppsjax as pps
from ppsjax.engines import linalg, spectrogram
from ppsjax.engines.polish import at_fixed_point
from ppsjax.models.numerics import phasor, quantile, turns
from ppsjax.models.sums import totals
from ppsjax.runtime import batching, escalation, fusing, scanning
from ppsjax.runtime.threads import side_by_side
from ppsjax.runtime.tracing import ROOM, own_settings


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_phasor_is_exact_to_rounding(dtype):
    cycles = np.linspace(-0.5, 0.5, 4001).astype(dtype)
    error = np.asarray(own_settings(phasor)(cycles)) - np.exp(2j * np.pi * cycles.astype(float))
    assert np.abs(error).max() < 8 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_angle_is_exact_to_rounding_and_so_is_its_slope(dtype):
    sizes = 10.0 ** np.random.default_rng(0).uniform(-15, 15, 4000)
    z = np.r_[sizes * np.exp(1j * np.linspace(-3.14, 3.14, 4000)), 1, 1j, -1, -1j].astype(dtype)
    angle, slope = jax.jvp(own_settings(turns), (z,), (1j * z,))
    assert np.abs(angle - np.angle(z) / (2 * np.pi)).max() < 2 * np.finfo(dtype).eps
    np.testing.assert_allclose(slope, 1 / (2 * np.pi), rtol=1e-5)
    assert jax.jvp(own_settings(turns), (0j,), (1j,)) == (0, 0)


@pytest.mark.parametrize(("last", "marked"), [(jnp.exp, True), (jnp.sort, False)])
def test_one_kernel_is_the_plain_loop_and_is_refused_for_a_sort(last, marked):
    def loop(x, unused):
        return last(jax.lax.scan(lambda mean, now: (mean / 2 + now, None), x[0], x)[0])

    def fused(x):
        return fusing.as_one_kernel(loop, x, x[0] + 1)

    x = np.random.default_rng(0).normal(size=(50, 3))
    np.testing.assert_allclose(jax.jit(jax.vmap(fused))(x[None])[0], loop(x, None), rtol=1e-12)
    np.testing.assert_allclose(jax.jacrev(fused)(x), jax.jacrev(loop)(x, None), rtol=1e-12)
    program = jax.jit(fused).lower(x).as_text()
    assert ("xla_cpu_small_call" in program) == (marked and fusing.TESTED)


@pytest.mark.parametrize("records", [2500, 17_000])  # For shares of both sizes.
def test_a_large_batch_is_dealt_out_and_comes_back_in_order(records, monkeypatch):
    monkeypatch.setattr("ppsjax.runtime.threads.cores", lambda: 2)
    frequencies = np.linspace(-0.4, 0.4, records).reshape(2, -1)
    y = np.exp(2j * np.pi * frequencies[..., None] * np.arange(64))
    fit = pps.estimate(y, 1, pps.HAF(), pps.GaussianNoise(frequencies + 1))
    np.testing.assert_allclose(fit.coeffs[..., 1], frequencies, atol=1e-9)
    np.testing.assert_allclose(fit.noise_variance, frequencies + 1)


def test_a_batch_taken_in_pieces_has_the_derivative_of_its_records():
    truth = np.array([0.1, 0.05])
    initial = pps.InitialState(pps.PolynomialPhase(truth), [0.01, 1e-4])
    y = records(truth, 10, length=256, trials=131)  # Three pieces, of which the last is padded.

    def log_likelihood(density):
        method = pps.LSUEKF(process_noise=1e-8 * density, initial=initial)
        return pps.estimate(y, 1, method, pps.GaussianNoise(0.1)).log_likelihood.sum()

    both = jax.jit(jax.value_and_grad(log_likelihood))
    change = float(both(1.001)[0] - both(0.999)[0]) / 0.002
    assert float(both(1.0)[1]) == pytest.approx(change, rel=1e-4)


@pytest.mark.parametrize("length", [199, 5000])
def test_sums_taken_together_equal_numpys_and_so_do_their_derivatives(length):
    def sums(x):
        return jnp.stack(totals(*(x**power for power in powers)))

    powers = range(1, 7)  # More rows than one kernel takes.
    x = np.random.default_rng(0).normal(size=length)
    np.testing.assert_allclose(jax.jit(sums)(x), [np.sum(x**p) for p in powers], rtol=1e-12)
    np.testing.assert_allclose(jax.jacrev(sums)(x), [p * x ** (p - 1) for p in powers], rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_the_quantile_equals_a_sort(dtype, level):
    rng = np.random.default_rng(0)
    values = (10 ** rng.uniform(-30, 30, (6, 101))).astype(dtype)
    values[1, :70], values[2] = 0, 3
    counted = rng.random(values.shape) < 0.8
    counted[0] = False
    found = np.asarray(jax.jit(own_settings(quantile), static_argnums=2)(values, counted, level))
    assert found[0] == 0
    for row, kept, result in zip(values[1:], counted[1:], found[1:]):
        ordered = np.sort(row[kept & (row > 0)])[::-1]
        assert result == ordered[int((1 - level) * len(ordered))]


def test_complex_noise_is_circular_and_gaussian():
    w = np.asarray(pps.GaussianNoise(2.0).sample(jax.random.key(0), (20_000,), complex))
    for angle in (0, 0.7, np.pi / 2):
        assert stats.kstest((w * np.exp(1j * angle)).real, "norm").pvalue > 1e-3
    assert stats.kstest(np.abs(w) ** 2 / 2, "expon").pvalue > 1e-3


def test_each_record_escalates_until_it_is_settled_and_no_further():
    needed = np.random.default_rng(0).integers(0, 6, 37)

    def attempt(stage, needed, tries):
        return tries + 1, stage + 1 >= needed

    run = jax.jit(lambda n: escalation.escalate(attempt, 4, n, 0 * n, n > 0, most=5, growth=1))
    tries, pending = run(needed)
    np.testing.assert_array_equal(tries, np.minimum(needed, 4))
    np.testing.assert_array_equal(pending, needed > 4)


def test_inside_a_jit_each_platform_is_given_its_own_sizes():
    call = jax.jit(lambda x: batching.in_pieces(jnp.sin, x, most=10))
    for platform, is_cut in [("cpu", True), ("cuda", False)]:
        program = jax.export.export(call, platforms=[platform])(np.ones(100)).mlir_module()
        assert ("stablehlo.while" in program) == is_cut


@pytest.mark.parametrize("room", [0, 32, 2**20])  # One record at a time, four, and all.
def test_only_the_wanted_records_are_revised_and_their_answers_are_held(room):
    def revised(x):
        def function(x, result):
            return escalation.as_answer(x) * x + result

        return escalation.revise(function, x, 3 * x, wanted, growth=1)

    x = np.arange(70.0)
    wanted = np.random.default_rng(0).random(70) < 0.3
    with ROOM(room):
        values, pull = jax.vjp(revised, x)
        np.testing.assert_array_equal(values, 3 * x + wanted * x**2)
        np.testing.assert_array_equal(pull(np.ones(70))[0], 3 + wanted * x)


def test_a_fixed_point_has_the_derivative_of_its_closed_form():
    def step(a, x, part):  # Heron's, for the square root of each part in turn.
        return x.at[part].set((x[part] + a[part] / x[part]) / 2)

    a = np.array([2.0, 9.0])
    for jacobian in (jax.jacfwd, jax.jacrev):
        slopes = jacobian(lambda b: at_fixed_point(step, b, jnp.array([1.4, 3.1]), parts=2))(a)
        np.testing.assert_allclose(slopes, np.diag(0.5 / np.sqrt(a)), atol=1e-12)


def test_a_fused_loop_of_which_one_large_result_is_used():
    def step(_, __, total, x):
        return total + x, total + x

    x = np.random.default_rng(0).normal(size=(48, 4096))
    sums = jax.jit(lambda x: scanning.scan_lanes(step, None, None, x[:, 0], x)[1] ** 2)(x)
    np.testing.assert_allclose(sums, (x[:, :1] + x.cumsum(1)) ** 2, atol=1e-9)


def test_a_value_and_its_derivative_share_one_trace():
    traced = []

    def cubes(batch, _):
        traced.append(batch.shape)
        return batch**3

    total = jax.jit(lambda x: batching.flat_call(cubes, x, None).sum())
    np.testing.assert_allclose(jax.grad(total)(np.arange(3.0)), [0, 3, 12])
    assert traced == [(3,)]


def test_a_users_method_may_print_and_close_over_a_traced_value(capsys):
    y = np.exp(2j * np.pi * 0.1 * np.arange(20))

    def frequency(guess):
        def method(y, order):
            jax.debug.print("guessing")
            return jnp.stack([0 * guess, guess])

        return pps.estimate(y, 1, method).coeffs[1]

    assert jax.jit(frequency)(np.float64(0.1)) == pytest.approx(0.1)
    jax.effects_barrier()
    assert "guessing" in capsys.readouterr().out
    np.testing.assert_allclose(jax.vmap(frequency)(np.array([0.1, 0.2])), [0.1, 0.2])
    assert jax.grad(frequency)(0.1) == pytest.approx(1)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(frequency)))(np.array([0.1, 0.2])), 1)


@pytest.mark.parametrize("size", [199, 700])
def test_each_record_is_summed_over_blocks_of_its_own_length(size):
    values = hiss(np.random.default_rng(0), (3, size), 1.0)
    lengths = np.array([size, 144, 97])
    sums = jax.vmap(own_settings(linalg.own_block_sums), (0, None, 0))(values, 48, 1.0 * lengths)
    for row, length, found in zip(values, lengths, sums):
        block = np.arange(length) * 48 // length
        plain = [row[:length][block == k].sum() for k in range(48)]
        np.testing.assert_allclose(found, plain, atol=1e-12)


def test_blas_is_serial_while_our_threads_work_and_is_then_left_as_it_was():
    def blas_threads(_=None):
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    side_by_side(blas_threads, range(2))  # Which loads the libraries.
    with threadpool_limits(2, "blas"):
        assert side_by_side(blas_threads, range(40)) == [{1}] * 40
        assert blas_threads() == {2}


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
@pytest.mark.parametrize("window, overlap", [(32, 2), (45, 15)])
@own_settings
def test_a_frame_is_a_matched_filter_over_the_samples_that_are_present(xp, window, overlap):
    rng = np.random.default_rng(0)
    present = (np.arange(300) < 100) | (np.arange(300) > 180)
    y = rng.normal(size=(300, 2)) @ [1, 1j] * present
    phase = rng.uniform(size=(3, window))
    frames = spectrogram.Frames.of(xp.asarray(y), xp.asarray(present), window, overlap)
    power = frames.power(64, phase)

    taper = np.sin(np.pi * (np.arange(window) + 0.5) / window) ** 2
    for centre in (48, 96):  # The second is half in the gap.
        n = centre - window // 2 + np.arange(window)
        sums = np.fft.fft(y[n] * taper * np.exp(-2j * np.pi * phase), 64)
        expected = np.abs(sums) ** 2 / (present[n] @ taper**2)
        np.testing.assert_allclose(power[centre * overlap // window], expected, atol=1e-4)
    in_the_gap = 144 * overlap // window
    assert not frames.counted[in_the_gap] and not power[in_the_gap].any()


@pytest.mark.parametrize("share", [0, 0.2])
@own_settings
def test_the_noise_floor_is_the_mean_of_the_noise_alone(share):
    rng = np.random.default_rng(0)
    level = np.array([[1e-3], [1], [50]])
    is_signal = rng.uniform(size=(3, 20_000)) < share
    power = jnp.asarray(level * (rng.exponential(size=is_signal.shape) + 100 * is_signal))
    found = spectrogram.noise_floor(power, spectrogram.rough_floor(power, axis=1), axis=1)
    np.testing.assert_allclose(found, level, rtol=0.04)
