"""A million samples at once, and ten million in a stream."""

import numpy as np

import ppsjax as pps

from .common import build, chirps, in_fresh_process, report, seconds


def million(seed):
    ratio, ok, memory = in_fresh_process(f"""
noise, squares, ok = pps.GaussianNoise(0.1), [], []
bound = pps.crb(pps.PolynomialPhase(np.zeros(3)), noise, 10**6).coeffs
for key in jax.random.split(jax.random.key({seed}), 60):
    coeffs = pps.random_coeffs(key, 2, 10**6)
    y = pps.simulate(jax.random.fold_in(key, 1), pps.PolynomialPhase(coeffs), noise, 10**6)
    fit = pps.estimate(y, 2)
    squares.append(pps.reduce_coeffs(fit.coeffs - coeffs)[2] ** 2 / bound[2])
    ok.append(fit.ok)
print(np.mean(squares), np.mean(ok))""")
    report("order 2, a million samples, 10 dB: MSE/CRB of 60 (± 0.18)", ratio, high=1.55)
    report("  share ok", ok, low=0.95)
    report("  peak memory of the process, GB", memory, high=2)
    programs = [
        build(lambda y: pps.estimate(y, 2), chirps(seed, 2, n, 10, None, "slow")[0])
        for n in (10**5, 10**6)
    ]
    short, long = seconds(*programs, repeats=5)
    report("  seconds", long)
    report("  time over that of 100,000 samples", long / short, high=15)


def streams(seed):
    rng, size, period = np.random.default_rng(seed), 250_000, 10**7 + 19

    def chunk(start, stop):  # The phase is formed in exact integers.
        n = np.arange(start, stop)
        phase = (n * (n % period) % period * 3 + n * 1234567) % period / period
        return phase, np.exp(2j * np.pi * phase) + rng.normal(0, 0.05**0.5, (len(n), 2)) @ [1, 1j]

    method = pps.LSUEKF()
    state = method.init(chunk(0, 64)[1], 2)
    for start in range(64, 10**7, size):
        phase, y = chunk(start, start + size)
        state, trace = method.update(state, y)
    error = np.angle(np.exp(1j * (trace.phase[-1] - 2 * np.pi * phase[-1])))
    report(
        "LSUEKF, 10 million samples: last phase error over its bound's σ",
        abs(error) / np.sqrt(9 * 0.05 / 1e7),
        high=3.5,
    )
    report("  status code", state.status.code, high=0)

    viterbi, noise = pps.Viterbi(15, 0.1, lag=10), pps.GaussianNoise(0.1)
    single, double, differing = viterbi.init(noise), viterbi.init(noise), []
    for _ in range(10**7 // size):
        z = np.exp(1j * np.cumsum(rng.normal(0, 0.1**0.5, size))) + rng.normal(
            0, 0.05**0.5, (size, 2)
        ) @ [1, 1j]
        z = z.astype(np.complex64)
        single, narrow = viterbi.update(single, z, 1.0)
        double, wide = viterbi.update(double, z.astype(complex), 1.0)
        differing.append(np.sum(np.abs(narrow - wide) > 1e-3))
    report(
        "Viterbi, 10 million samples: float32 decisions unlike float64's", sum(differing), high=100
    )
    report("  of those, in the last half", sum(differing[len(differing) // 2 :]))


GROUPS = {"million": million, "streams": streams}
