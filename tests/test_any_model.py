"""`fit_model`, against brute force, SciPy's least squares and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import Array, Int
from own_models import BENT, STAGGERED, TIMES, Bent, Ring, Tone, bent, turn, white
from scipy import optimize

import ppsjax as pps

N, TRIALS = len(TIMES), 400


def drawn(seed, snr_db, times=TIMES):
    rng = np.random.default_rng(seed)
    truth = rng.uniform([0.22, 0.004], [0.38, 0.018], (TRIALS, 2))
    gain = 10 ** (snr_db / 20) * np.exp(2j * np.pi * rng.random((TRIALS, 1)))
    return gain * bent(*truth.T, times), white(rng, TRIALS, N), truth


def scores(found, truth):
    """The errors of the `ok` fits, in their stated deviations."""
    errors = np.stack([found.signal.first, found.signal.bend], axis=1) - truth
    return (errors / np.stack([found.std["first"], found.std["bend"]], axis=1))[np.array(found.ok)]


def test_it_is_the_global_maximum_even_below_the_threshold():
    clean, noise, _ = drawn(0, -9)
    y = clean + noise
    found = pps.fit_model(y, Bent(), BENT)
    grid = bent(*np.meshgrid(np.linspace(0.2, 0.4, 200), np.linspace(0.002, 0.02, 300)))
    brute = np.max(abs(y[:100] @ grid.reshape(-1, N).conj().T), axis=1)
    ours = abs(np.sum(y * bent(found.signal.first, found.signal.bend).conj(), axis=1))[:100]
    assert np.mean(ours >= brute - 1e-9) >= 0.97
    assert np.allclose(abs(np.asarray(found.gain))[:100], ours / N)


@pytest.mark.parametrize("real", [False, True])
def test_the_values_and_covariance_are_those_of_least_squares(real):
    clean, noise, truth = drawn(1, 6, STAGGERED)
    y = (clean + noise).real if real else clean + noise
    y[:, 20:30] = np.nan
    found = pps.fit_model(y, Bent(), BENT, times=STAGGERED)
    assert np.mean(found.ok) > 0.97 and np.std(scores(found, truth)) == pytest.approx(1, abs=0.1)

    def residual(x):
        error = (y[0] - (x[2] + 1j * x[3]) * bent(x[0], x[1], STAGGERED))[np.isfinite(y[0])]
        return error.real if real else np.r_[error.real, error.imag]

    gain = np.asarray(found.gain)[0]
    plain = optimize.least_squares(
        residual, [*truth[0], gain.real, gain.imag], "3-point", xtol=1e-14, ftol=None, gtol=None
    )
    assert [found.signal.first[0], found.signal.bend[0]] == pytest.approx(plain.x[:2], rel=1e-6)
    variance = 2 * plain.cost / (len(plain.fun) - 4)
    expected = variance * np.linalg.inv(plain.jac.T @ plain.jac)[:2, :2]
    assert np.allclose(found.covariance[0], expected, rtol=1e-2, atol=0)
    fitted = np.asarray(found.waveform(STAGGERED))[0]
    assert np.nansum(abs(y[0] - fitted) ** 2) == pytest.approx(2 * plain.cost)


def test_the_false_alarm_rate_is_met_and_is_not_exceeded_in_other_noises():
    rng = np.random.default_rng(2)
    noise = white(rng, 10, TRIALS, N)
    levels = {
        "heavy tails": 1 / np.sqrt(rng.chisquare(3, noise.shape) / 3),
        "a burst": 1 + 9 * (abs(TIMES - 40) < 6),
    }

    def rate(y):
        found = [pps.fit_model(part, Bent(), BENT, false_alarm=0.03) for part in y]
        return np.mean([part.status != pps.Status.NO_SIGNAL for part in found])

    assert 0.018 < rate(noise) < 0.04
    assert all(rate(noise * level) < 0.03 for level in levels.values())


def test_a_stated_false_alarm_rate_loses_no_detection():
    clean, noise, _ = drawn(3, -8)
    usual = pps.fit_model(clean + noise, Bent(), BENT)
    stated = pps.fit_model(clean + noise, Bent(), BENT, false_alarm=1e-3)
    assert 0.2 < np.mean(usual.ok) < 0.8 and stated.status.name == usual.status.name


def test_intervals_hold_where_the_noise_is_louder_at_the_ends():
    clean, noise, truth = drawn(4, 15)
    found = pps.fit_model(clean + noise * (1 + 4 * (abs(TIMES - 48) > 38)), Bent(), BENT)
    assert np.mean(found.ok) > 0.9 and np.mean(abs(scores(found, truth)) < 1.96) > 0.88


def test_a_signal_outside_the_ranges_and_bad_records_get_their_statuses():
    _, noise, _ = drawn(5, 0)
    y = 10 * bent(np.linspace(0.403, 0.5, TRIALS), 0.01) + noise
    y[1], y[2, 5] = np.nan, np.inf
    found = pps.fit_model(y, Bent(), BENT)
    assert found.status.name[:3] == ["AT_EDGE", "NO_DATA", "NOT_FINITE"] and not np.any(found.ok)
    assert found.signal.first[0] == pytest.approx(0.4) and np.isnan(found.signal.first[1])
    assert "first" in repr(found) and found.signal.stretch == 1.0


def test_an_exact_alias_is_a_rival_and_a_periodic_range_has_no_edge():
    y = np.exp(2j * np.pi * np.outer([0.1, 0.49999], TIMES))
    twice = pps.fit_model(y, Tone(), {"frequency": (-0.95, 0.6)})
    once = pps.fit_model(y, Tone(), {"frequency": (-0.5, 0.5)})
    assert twice.status.name == ["LIKELY_TWIN"] * 2 and once.status.name == ["OK"] * 2
    assert np.allclose(once.signal.frequency, [0.1, 0.49999], rtol=0, atol=1e-9)


def test_fields_that_do_the_gains_work_are_fitted_with_their_bounds():
    rng = np.random.default_rng(6)
    y = 1.5 * np.exp(1j * (3.0 + 0.2 * np.pi * TIMES)) + 0.1 * white(rng, TRIALS, N)
    ranges = {"phase": (-np.pi, np.pi), "frequency": (0, 0.3), "amplitude": (0, 10)}
    found = pps.fit_model(y, Tone(), ranges, noise=pps.GaussianNoise(0.01))
    assert np.allclose(found.gain, 1) and np.mean(found.ok) > 0.98
    bound = pps.crb(Tone(1.5, 3.0, 0.1), pps.GaussianNoise(0.01), N)
    for name, value in (("amplitude", 1.5), ("phase", 3.0), ("frequency", 0.1)):
        errors, least = getattr(found.signal, name) - value, np.sqrt(getattr(bound, name))
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(least, rel=0.12)
        assert np.median(found.std[name]) == pytest.approx(least, rel=0.02)


@pytest.mark.parametrize("edge", [np.pi, 3.05])
def test_a_real_model_with_a_free_phase_takes_the_positive_gain(edge):
    rng = np.random.default_rng(7)
    phases = rng.uniform(-3, 3, 50)
    y = 2 * np.exp(-0.02 * TIMES) * np.cos(0.4 * np.pi * TIMES + phases[:, None])
    ranges = {"frequency": (0.05, 0.45), "decay": (0, 0.05), "phase": (-edge, edge)}
    found = pps.fit_model(y + 0.02 * rng.normal(size=y.shape), Ring(), ranges)
    assert np.mean(found.ok) > 0.95 and np.allclose(found.gain, 2, atol=0.05)
    assert np.allclose(found.signal.phase, phases, atol=0.03)


def test_a_complex_gain_cannot_tell_a_real_models_phase_from_its_opposite():
    rng = np.random.default_rng(7)
    y = np.exp(-0.02 * TIMES) * np.cos(0.4 * np.pi * TIMES + rng.uniform(-3, 3, (50, 1)))
    ranges = {"frequency": (0.05, 0.45), "decay": (0, 0.05), "phase": (-np.pi, np.pi)}
    found = pps.fit_model(1j * y + 0.02 * white(rng, *y.shape), Ring(), ranges)
    assert found.status.name == ["LIKELY_TWIN"] * 50


@pytest.mark.heavy
def test_an_impulsive_model_gains_what_its_bound_promises():
    clean, noise, truth = drawn(8, 3)
    y = clean + noise * np.where(np.random.default_rng(8).random(noise.shape) < 0.1, 30, 1)

    class Unstretched(Bent):
        unknowns = tuple(BENT)

    bound = pps.crb(Unstretched(), pps.ImpulsiveNoise(0.1, 0.5, 450.0), N, unknown_gain=True)
    for model in (pps.ImpulsiveNoise(), pps.ImpulsiveNoise(0.1, 1.0, 900.0)):
        found = pps.fit_model(y, Bent(), BENT, noise=model)
        assert np.mean(found.ok) > 0.9 and np.std(scores(found, truth)) < 1.15
        assert np.median(found.std["first"]) == pytest.approx(np.sqrt(bound.first), rel=0.15)


@pytest.mark.heavy
@pytest.mark.parametrize("start", [None, Bent(0.3005, 0.0101)])
def test_gradients_in_the_samples_the_weights_and_a_known_field(start):
    rng = np.random.default_rng(9)
    y, change = bent(0.3, 0.01) + 0.3 * white(rng, 3, N), white(rng, 3, N)

    def loss(x):
        moved, weights = y + x[0].astype(complex) * change, 1 + x[1] * TIMES / N
        found = pps.fit_model(moved, Bent(stretch=1 + x[2]), BENT, weights=weights, start=start)
        return jnp.stack([found.signal.bend, found.std["first"], found.statistic]).sum(axis=1)

    value, steps = jax.jit(loss), 1e-3 * np.eye(3)
    differences = np.stack([(value(step) - value(-step)) / 2e-3 for step in steps], axis=1)
    slopes = jax.jit(jax.jacrev(loss))(np.zeros(3))
    assert np.all(abs(slopes - differences) <= 2e-3 * abs(differences).max(axis=1, keepdims=True))


@pytest.mark.heavy
def test_records_with_their_own_times_under_vmap_and_with_x64_off():
    times = np.sort(np.random.default_rng(10).uniform(0, N, (3, N)))
    y = bent(0.31, 0.012, times).astype(np.complex64)
    with jax.enable_x64(False):
        found = jax.vmap(lambda y, t: pps.fit_model(y, Bent(), BENT, times=t))(
            y, times.astype("f4")
        )
        direct = pps.fit_model(y[0], Bent(), BENT, times=times[0])
    assert found.signal.bend.dtype == np.float32 and direct.ok and np.all(found.ok)
    assert np.allclose(found.signal.bend, 0.012, rtol=1e-4)


def test_a_model_may_hold_words_integers_and_a_code():
    class Coded(pps.AbstractSignal):
        code: Int[Array, " chips"]
        kind: str = "binary"
        chip: int = 8
        doppler: float = 0.0

        def __call__(self, t):
            signs = jnp.repeat(1 - 2 * self.code, self.chip) if self.kind == "binary" else 1
            return signs * turn(self.doppler * t)

    code = np.random.default_rng(12).integers(0, 2, 12)
    y = np.repeat(1 - 2 * code, 8) * np.exp(0.02j * np.pi * TIMES)
    found = pps.fit_model(y, Coded(code), {"doppler": (-0.02, 0.02)})
    assert found.ok and found.signal.doppler == pytest.approx(0.01) and found.signal.chip == 8


class Rotor(pps.AbstractSignal):
    carrier: float = 0.0
    depth: float = 1.0
    rate: float = 0.01
    angle: float = 0.0

    def __call__(self, t):
        return turn(
            self.carrier * t + self.depth * jnp.sin(2 * jnp.pi * self.rate * t + self.angle)
        )


@pytest.mark.heavy
def test_a_search_that_begins_on_a_part_of_the_record():
    rng, t = np.random.default_rng(11), np.arange(256.0)
    ranges = {
        "carrier": (-0.2, 0.2),
        "depth": (0.5, 3),
        "rate": (0.006, 0.02),
        "angle": (0, 6.2832),
    }
    truth = rng.uniform([-0.19, 0.6, 0.007, 0.1], [0.19, 2.9, 0.019, 6.1], (30, 4))
    carrier, depth, rate, angle = truth.T[..., None]
    y = np.exp(2j * np.pi * (carrier * t + depth * np.sin(2 * np.pi * rate * t + angle)))
    found = pps.fit_model(y + white(rng, *y.shape), Rotor(), ranges)
    assert np.mean(found.ok) >= 0.9
    assert np.all(abs(found.signal.depth - truth[:, 1]) < 5 * found.std["depth"])


def test_too_many_signals_are_refused_with_their_number():
    ranges = {"carrier": (-0.5, 0.5), "depth": (1, 1e4), "rate": (0.01, 0.4), "angle": (0, 6.28)}
    with pytest.raises(ValueError, match=r"about \de\+\d\d distinct signals.* times too much"):
        pps.fit_model(np.ones(N, complex), Rotor(), ranges)


@pytest.mark.parametrize(
    ("ranges", "more", "words"),
    [
        ({}, {}, "must name the unknowns"),
        ({"frist": (0.1, 0.2)}, {}, "did you mean 'first'"),
        ({"first": (0.2, 0.2)}, {}, "'first' is empty"),
        ({"first": (0.2, np.inf)}, {}, "must be finite"),
        ({"first": 0.2}, {}, r"must be \(low, high\)"),
        ({"first": (0.2, 0.4), "bend": (-0.1, 0.02)}, {}, "NaN or infinity at .* bend = -0.1"),
        ({**BENT, "stretch": (0.5, 2)}, {}, "does not tell first from bend from stretch"),
        (BENT, {"times": TIMES[1:]}, "one entry for each of the 96"),
        (BENT, {"times": TIMES[::-1]}, "must be in order"),
        (BENT, {"false_alarm": 2}, "between 0 and 1"),
        (BENT, {"noise": pps.ColouredNoise()}, "only white noise"),
        (BENT, {"start": Tone()}, "start must be a Bent"),
    ],
)
def test_bad_arguments_are_named(ranges, more, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pps.fit_model(np.ones(N, complex), Bent(), ranges, **more)


def test_the_models_take_times():
    noise, ring = pps.GaussianNoise(0.5), Ring(0.1, 0.02, 0.3)
    wave = np.exp(-0.02 * STAGGERED) * np.cos(0.2 * np.pi * STAGGERED + 0.3)
    y = np.asarray(
        pps.simulate(jax.random.key(0), ring, pps.GaussianNoise(1e-6), N, times=STAGGERED)
    )
    assert np.allclose(y, wave, atol=5e-3)
    density = -np.sum((y - wave) ** 2) - N / 2 * np.log(np.pi)
    assert pps.log_likelihood(ring, noise, y, times=STAGGERED) == pytest.approx(density)

    bound = pps.crb(Tone(), noise, N, times=STAGGERED)
    assert bound.frequency == pytest.approx(0.25 / (4 * np.pi**2 * N * np.var(STAGGERED)))

    start, spread = Ring(0.101, 0.02, 0.3), Ring(1e-5, 1e-5, 1e-2)
    found, _, trace = pps.filter_parameters(
        start, spread, y, pps.GaussianNoise(1e-3), times=STAGGERED, trace=True
    )
    assert found.frequency == pytest.approx(0.1, abs=2e-5)
    assert trace.frequency[0] == 0.101 and trace.frequency[-1] == found.frequency


def test_the_sweep_in_a_room(recordings):
    class Sweep(pps.AbstractSignal):
        hertz: float = 1.0
        octaves: float = 1.0

        def __call__(self, t):
            return turn(
                self.hertz * jnp.expm1(np.log(2) * self.octaves * t) / (np.log(2) * self.octaves)
            )

    y = pps.read(recordings / "room_sweep.wav", start=340_000, stop=364_000).samples
    ranges = {"hertz": (2200, 2600), "octaves": (2.0, 2.3)}
    found = pps.fit_model(y, Sweep(), ranges, times=np.arange(len(y)) / 48_000)
    assert found.signal.octaves == pytest.approx(13 * 48_000 / 295_270, rel=1e-3)
    assert found.signal.hertz == pytest.approx(
        24_000 * 2 ** (-13 * (415_765 - 340_000) / 295_270), rel=5e-3
    )
