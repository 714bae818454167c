"""Speed beside dynamax, filterpy and hmmlearn, on the same model, precision and data."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import ppsjax as pps
from ppsjax.sweep.examples import ARRAY, ARRAY_CHIRP, MIXTURE, NOISE, PAPER_CHIRP

from . import c_limit
from .common import build, chirps, report, seconds

TAU = 2 * np.pi
CUBIC, DEVIATIONS = np.array([0.25, 0.25, 6e-4, 1e-6]), np.array([0.02, 1e-3, 1e-5, 1e-7])


def race(what, ours, peer, trials, least):
    mine, theirs = seconds(ours, peer, repeats=5)
    report(f"{what}: times as fast as dynamax", theirs / mine, low=least)
    for name, program, taken in (("ours", ours, mine), ("dynamax", peer, theirs)):
        print(
            f"    {name:8}{taken / trials * 1e6:9.1f} µs a record, "
            f"compiled in {program.compile_seconds:.1f} s, {program.megabytes:.0f} MB"
        )


def dynamax_filter(mean, variances, transition, measure, noise, unscented=False):
    """The mean after the last sample, for a batch of (time, channels)."""
    from dynamax import nonlinear_gaussian_ssm as ssm

    # dynamax adds 1e-9 to the matrices that it solves with, so states are scaled to unit variance.
    unit, size = np.sqrt(variances), len(mean)
    scaled = transition * unit / unit[:, None]

    def run(y):
        params = ssm.ParamsNLGSSM(
            jnp.asarray(mean / unit),
            jnp.eye(size),
            lambda x, n: scaled @ x,
            jnp.zeros((size, size)),
            lambda x, n: measure(x * unit, n),
            noise * jnp.eye(y.shape[-1]),
        )
        times = jnp.arange(len(y), dtype=float)
        if unscented:
            spread = ssm.UKFHyperParams(alpha=1.0, beta=0.0, kappa=3.0 - size)
            return ssm.unscented_kalman_filter(params, y, spread, times).filtered_means[-1] * unit
        return (
            ssm.extended_kalman_filter(
                params, y, inputs=times, output_fields=["filtered_means"]
            ).filtered_means[-1]
            * unit
        )

    return jax.vmap(run)


def pascal(size):
    from scipy.linalg import pascal

    return pascal(size, kind="upper").astype(float)


def filter_only(method, y, order, noise):
    """The program that filters all but the first samples, and so does no search."""
    return build(
        lambda state, y: method.update(state, y)[0],
        method.init(y[:, : order + 2], order, noise),
        y[:, order + 2 :],
    )


def i_and_q(x, n):
    return jnp.array([jnp.cos(TAU * x[0]), jnp.sin(TAU * x[0])])


def bare_ekf(seed, trials):
    """Returns the method, the records and the peer."""
    y = pps.simulate(jax.random.key(seed), pps.PolynomialPhase(CUBIC), NOISE, 199, trials)
    method = pps.LSUEKF(initial=pps.InitialState(pps.PolynomialPhase(CUBIC), DEVIATIONS))
    pairs = jnp.stack([y.real, y.imag], axis=-1)
    peer = build(dynamax_filter(CUBIC, DEVIATIONS**2, pascal(4), i_and_q, 0.05), pairs)
    ours = build(lambda y: method.init(y, 3, NOISE).coeffs, y)
    report(
        "EKF: largest difference in u_3 from dynamax",
        np.abs(ours()[:, 3] - peer()[:, 3]).max(),
        high=1e-12,
    )
    race("EKF, order 3, 199 samples", filter_only(method, y, 3, NOISE), peer, trials, 25)
    return method, y, peer


def ekf(seed):
    trials, noise, truth, deviations = 4096, NOISE, CUBIC, DEVIATIONS
    method, y, peer = bare_ekf(seed, trials)
    gapped = filter_only(method, y.at[:, 100].set(np.nan), 3, noise)
    race("  with a gap", gapped, peer, trials, 25)
    blind = pps.LSUEKF()  # It takes its start and the noise from the samples before these 199.
    longer = pps.simulate(jax.random.key(seed), method.initial.signal, noise, 64 + 199, trials)
    start = blind.init(longer[:, :64], 3)
    estimating = build(lambda state, y: blind.update(state, y)[0], start, longer[:, 64:])
    race("  with the noise estimated", estimating, peer, trials, 12)
    driven = pps.LSUEKF(process_noise=1e-18, initial=method.initial)
    race("  with process noise", filter_only(driven, y, 3, noise), peer, trials, 25)
    if in_c := c_limit.program(np.asarray(y), truth, deviations, 0.05):
        report(
            "EKF in C: largest difference in u_3", np.abs(in_c() - peer()[:, 3]).max(), high=1e-12
        )
        mine, limit = seconds(gapped, in_c)
        report("EKF in C, on one core: µs a record", limit / trials * 1e6)
        report("  our time with a gap, over that", mine / limit)

    stream = pps.simulate(
        jax.random.key(seed), pps.PolynomialPhase(truth * [1, 1, 0, 0]), noise, 200_000, 1
    )
    slow = truth * [1, 1, 0, 0]
    one = pps.LSUEKF(initial=pps.InitialState(pps.PolynomialPhase(slow), deviations))
    pairs = jnp.stack([stream.real, stream.imag], axis=-1)
    rival = build(dynamax_filter(slow, deviations**2, pascal(4), i_and_q, 0.05), pairs)
    race("one stream of 200,000 samples", filter_only(one, stream, 3, noise), rival, 1, 15)
    whole_calls("LSUEKF with its search", pps.LSUEKF(), {10: 8}, peer, seed)
    whole_calls("default", None, {10: 3, 0: 0.3}, peer, seed)


def whole_calls(what, method, targets, peer, seed):
    """`estimate` against the peer's bare filter, at each SNR of `targets`."""
    trials = len(peer.arguments[0])
    fit = functools.partial(pps.estimate, order=3, method=method)
    program = None
    for snr, least in targets.items():
        records = chirps(seed, 3, 199, snr, trials)[0]
        program = (program or build(fit, records))._replace(arguments=(records,))
        race(f"{what}, {snr} dB, under jit", program, peer, trials, least)
        direct, theirs = seconds(program._replace(compiled=fit), peer)
        report("  called directly", theirs / direct, low=least)


def bare_ukf(seed, trials):
    """Returns the records, the model, and the last coefficient by our single filters."""
    from scipy.linalg import block_diag

    gaussian = pps.GaussianNoise(0.25)
    signal = pps.PolynomialPhase(PAPER_CHIRP, 3.0, real=True)
    deviations = np.array([0.1, 0.02, 1e-4, 1e-6])
    initial = pps.InitialState(signal, deviations[1:], deviations[0])
    transition = block_diag(1, pascal(3))
    y = pps.simulate(jax.random.key(seed), signal, gaussian, 1000, trials)
    mean = np.r_[3.0, PAPER_CHIRP]
    peer = build(
        dynamax_filter(
            mean, deviations**2, transition, lambda x, n: x[:1] * jnp.cos(TAU * x[1]), 0.25, True
        ),
        y[..., None],
    )
    single = {
        make: make(initial=initial).init(y, 2, gaussian).coeffs[:, 2] for make in (pps.UKF, pps.EKF)
    }
    sigma = np.sqrt(pps.crb(signal, gaussian, 1000).coeffs[2])
    report(
        "UKF: largest difference in u_2 from dynamax, in σ",
        np.abs(single[pps.UKF] - peer()[:, 3]).max() / sigma,
        high=1e-3,
    )
    race(
        "PUKF, order 2, 1000 samples",
        filter_only(pps.PUKF(initial=initial), y, 2, MIXTURE),
        peer,
        trials,
        20,
    )
    return y, (mean, deviations, transition), single, sigma


def ukf(seed):
    from filterpy import kalman

    y, (mean, deviations, transition), single, sigma = bare_ukf(seed, 2048)

    def measure(x):
        return x[:1] * np.cos(TAU * x[1])

    def jacobian(x):
        return np.array([[np.cos(TAU * x[1]), -TAU * x[0] * np.sin(TAU * x[1]), 0, 0]])

    points = kalman.JulierSigmaPoints(4, kappa=-1)
    filters = {
        pps.UKF: kalman.UnscentedKalmanFilter(
            4, 1, 1, measure, lambda x, dt: transition @ x, points
        ),
        pps.EKF: kalman.ExtendedKalmanFilter(4, 1),
    }
    for make, peer in filters.items():
        peer.x = mean.copy()
        peer.P = np.diag(deviations**2)
        peer.Q = np.zeros((4, 4))
        peer.R = np.array([[0.25]])
        peer.F = transition
        start = time.perf_counter()
        for sample in np.asarray(y[0]):
            if make is pps.UKF:
                peer.sigmas_f = points.sigma_points(peer.x, peer.P)
            peer.update(np.array([sample]), *(() if make is pps.UKF else (jacobian, measure)))
            peer.predict()
        report(f"filterpy's {make.__name__}: µs a record", (time.perf_counter() - start) * 1e6)
        report(
            f"{make.__name__}: difference in u_2 from filterpy, in σ",
            abs(single[make][0] - peer.x[3]) / sigma,
            high=1e-3,
        )


def array_ekf(seed, trials=2048):
    noise = NOISE
    signal = pps.ArraySignal(ARRAY_CHIRP, np.radians(40), sensors=10, **ARRAY)
    y = pps.simulate(jax.random.key(seed), signal, noise, 256, trials)
    method, sine = pps.ArrayEKF(), np.sin(np.radians(40))
    mean, deviations = np.r_[1, sine, ARRAY_CHIRP], np.array([0.03, 1e-3, 0.01, 1e-4, 1e-6])
    # Give every filter the peer's start, in place of the one that `init` found.
    state = method.init(y[..., :32], 2, noise=noise, **ARRAY)
    scales = np.where(np.arange(5) == 0, np.asarray(state.scale)[:, None], 1)
    belief = state.belief._replace(
        mean=mean / scales, information=np.eye(5) * (scales / deviations)[:, None] ** 2
    )
    state = pps.ArrayFilterState(**vars(state) | {"belief": belief, "count": 0 * state.count})

    def measure(x, n):
        phase = x[2] + x[3] * n + x[4] * n**2 + np.arange(10) / 4 * x[1] * (x[3] + 2 * x[4] * n)
        return x[0] * jnp.concatenate([jnp.cos(TAU * phase), jnp.sin(TAU * phase)])

    channels = jnp.concatenate([y.real, y.imag], axis=1).swapaxes(1, 2)
    peer = build(dynamax_filter(mean, deviations**2, np.eye(5), measure, 0.05), channels)
    ours = build(lambda state, y: method.update(state, y)[0], state, y)
    report(
        "array EKF: largest difference in u_2 from dynamax",
        np.abs(ours().coeffs[:, 2] - peer()[:, 4]).max(),
        high=1e-12,
    )
    race("array EKF, the paper's example", ours, peer, trials, 15)


def scans(seed, trials):
    keys = jax.random.split(jax.random.key(seed))
    phase = pps.scans.wrapped_walk(keys[0], (trials, 100), 0.1)
    return (jnp.exp(1j * phase) + NOISE.sample(keys[1], phase.shape, complex)).astype(jnp.complex64)


def trellis(levels):
    """The phases, and the probability of a move from each to each."""
    grid = TAU * (np.arange(levels) - levels // 2) / levels
    moves = sum(np.exp(-((grid[:, None] - grid + TAU * k) ** 2) / 0.2) for k in (-1, 0, 1))
    return grid, moves / moves.sum(axis=1)


@jax.enable_x64(False)
def bare_viterbi(z, levels):
    """Returns our program and the peer's."""
    from dynamax.hidden_markov_model import hmm_posterior_mode

    grid, moves = trellis(levels)

    def mode(z):
        scores = 20 * (z.real[:, None] * np.cos(grid) + z.imag[:, None] * np.sin(grid))
        path = hmm_posterior_mode(jnp.ones(levels) / levels, jnp.asarray(moves), scores)
        return jnp.asarray(grid)[path]

    peer = build(jax.vmap(mode), z)
    ours = build(lambda z: pps.track_phase(z, pps.Viterbi(levels, 0.1), 1.0, NOISE).phase, z)
    report(
        f"Viterbi, {levels} levels: share of decisions as dynamax's",
        np.mean(np.abs(ours() - peer()) < 1e-4),
        low=0.999,
    )
    race(f"Viterbi, {levels} levels, 100 samples", ours, peer, len(z), 12 if levels == 15 else 20)
    return ours, peer


def viterbi(seed):
    from hmmlearn.hmm import GaussianHMM

    trials = 4096
    z = scans(seed, trials)
    for levels in (15, 63):
        grid, moves = trellis(levels)
        ours, peer = bare_viterbi(z, levels)
        with jax.enable_x64(False):
            estimating = build(
                lambda z, m=levels: pps.track_phase(z, pps.Viterbi(m, 0.1), 1.0).phase, z
            )
            race("  with the noise estimated", estimating, peer, trials, 6)
            if levels == 15:
                lagged = build(
                    lambda z: pps.track_phase(z, pps.Viterbi(15, 0.1, 10), 1.0, NOISE).phase, z
                )
                race("  at lag 10, against the whole-record peer", lagged, peer, trials, 6)
            mine, phases = seconds(ours)[0], np.asarray(ours())
        model = GaussianHMM(levels, covariance_type="diag")
        model.startprob_, model.transmat_ = np.full(levels, 1 / levels), moves
        model.means_, model.covars_ = np.c_[np.cos(grid), np.sin(grid)], np.full((levels, 2), 0.05)
        model.predict(np.zeros((100, 2)))  # Warm it.
        start = time.perf_counter()
        path = model.predict(np.asarray(z).view(np.float32).reshape(-1, 2), [100] * trials)
        report(
            f"Viterbi, {levels} levels: times as fast as hmmlearn",
            (time.perf_counter() - start) / mine,
            low=1,
        )
        report(
            "  share of decisions as hmmlearn's",
            np.mean(np.abs(grid[path] - phases.ravel()) < 1e-4),
            low=0.999,
        )


def device(seed):
    """The bare filters and Viterbi, in batches that fill whatever device is present."""
    scale = 1 if jax.default_backend() == "cpu" else 16
    print(f"On {jax.devices()[0].device_kind}")
    bare_ekf(seed, 4096 * scale)
    bare_ukf(seed, 2048 * scale)
    array_ekf(seed, 2048 * min(scale, 4))  # dynamax needs a megabyte for each.
    bare_viterbi(scans(seed, 4096 * scale), 15)


GROUPS = {"ekf": ekf, "ukf": ukf, "array-ekf": array_ekf, "viterbi": viterbi, "device": device}
