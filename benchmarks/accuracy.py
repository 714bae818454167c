"""The accuracy of the chirp estimators, against the bound and the published figures."""

import jax
import numpy as np

import ppsjax as pps
from ppsjax.sweep.examples import ARRAY, ARRAY_CHIRP, MIXTURE, PAPER_CHIRP

from .common import chirps, report, seconds, study_rows

N = 199
LARGE = np.array([1 / 4, 1 / 4, 1 / 8, 1 / 24, 1 / 96, 1 / 480])
SMALL = LARGE / float(N) ** np.array([0, 0, 1, 2, 3, 4])


def name_of(method):
    return "default" if method is None else type(method).__name__


def top(what, signal, method, snr, seed, ratio, outliers, trials=2000):
    """The top coefficient's MSE/CRB, outliers apart, and the count of outliers."""
    row = study_rows(signal, method, [snr], trials, seed, shortcuts=True)[-1]
    what = f"{name_of(method)}{what}, order {signal.order}, {snr} dB"
    report(f"{what}: MSE/CRB", (row["inlier_mse"] or np.nan) / row["crb"], high=ratio)
    report(f"{what}: outliers in {trials}", row["outliers"], high=outliers)


def lattice(seed):
    for method, note, coeffs, ratio, points in [
        (None, "", "slow", 1.15, [(3, -1), (5, 2), (7, 6)]),
        (None, "", "anywhere", 1.15, [(3, 0), (3, 40), (5, 12)]),
        (pps.LSU(), "", "anywhere", 1.7, [(3, 3), (5, 12)]),
        (pps.LSUEKF(), "", "anywhere", 1.3, [(3, 6), (5, 17)]),
        (pps.LSUEKF(hypotheses=8), "(8)", "anywhere", 1.3, [(5, 13)]),
    ]:
        for order, snr in points:
            top(f"{note}, {coeffs}", pps.Chirps(order, N, coeffs), method, snr, seed, ratio, 2)


def honesty(seed):
    for order, snrs in ((3, (-7, -5, -3, -1, 8)), (5, (-2, 0, 3, 5, 6, 7, 8, 10))):
        wrong, cover = [], []
        for snr in snrs:
            y, coeffs = chirps(seed + snr + 100, order, N, snr, 2000)
            fit = pps.estimate(y, order)
            error, ok = pps.reduce_coeffs(fit.coeffs - coeffs), np.asarray(fit.ok)
            wrong.append(np.sum(pps.is_outlier(error, N) & ok) / max(ok.sum(), 1))
            if ok.mean() > 0.5:
                cover.append(np.mean((np.abs(error) < 1.96 * fit.std)[ok]))
            if snr == 8:
                report(f"order {order}, 8 dB: share ok", ok.mean(), low=0.7)
            if snr == 3:
                likeness = np.abs(pps.PolynomialPhase(error)(np.arange(N)).mean(axis=1))
                report("order 5, 3 dB: waveforms lost in 2000", np.sum(likeness < 0.9), high=2)
        report(f"order {order}: worst share of ok fits that are wrong", max(wrong), high=0.01)
        report(f"order {order}: least coverage of 95% intervals", min(cover), 0.93, 0.97)
        report(f"order {order}: most coverage of 95% intervals", max(cover), 0.93, 0.97)
        noise = jax.random.normal(jax.random.key(seed), (2000, N), complex)
        report(f"order {order}: noise alone is ok", pps.estimate(noise, order).ok.mean(), high=0.01)


def classical(seed):
    for method, order, threshold, published in [
        (pps.HAF(), 3, 5, {7: 2.18, 10: 1.92}),
        (pps.HAF(), 5, 18, {20: 5.34}),
        (pps.PHAF(), 3, 3, {5: 2.04}),
        (pps.PHAF(), 5, 12, {14: 6.29}),
        (pps.CPF(), 3, 1, {3: 2.16}),
        (pps.ProductCPFHAF(), 5, 6, {}),
        (pps.QML(), 3, 1, {}),
    ]:
        snrs = sorted({*range(threshold - 3, threshold + 3), *published})
        # The paper's small coefficients sweep past half the sample rate, which QML cannot follow.
        signal = pps.Chirps(order, N, "in-band" if isinstance(method, pps.QML) else SMALL)
        study = pps.Study(
            signal, {"": method}, {"snr_db": snrs}, trials=2000, seed=seed, shortcuts=False
        )
        results, what = pps.run_study(study, progress=False), f"{name_of(method)}, order {order}"
        found = results.thresholds()[0]["threshold_db"]
        report(f"{what}: threshold, dB", np.inf if found is None else found, high=threshold + 1)
        for row in results.headline():
            if figure := published.get(row["snr_db"]):
                report(
                    f"{what}, {row['snr_db']} dB: MSE/CRB", row["mse_over_crb"], high=1.2 * figure
                )
    for method in (pps.HAF(), pps.PHAF()):
        row = study_rows(pps.Chirps(3, N, LARGE), method, [30], 2000, seed)[-1]
        report(
            f"{name_of(method)}, large coefficients: outlier rate", row["outlier_rate"], low=0.99
        )
        report(f"{name_of(method)}, large coefficients: wrong but ok", row["wrong_ok"], high=0)
    top(", large", pps.Chirps(3, N, LARGE), pps.ZhouWang(), 29, seed, 1.2 * 1.6, 2)


def weak(seed):
    top(", 256 samples", pps.Chirps(1, 256), None, -8, seed, 1.15, 2)
    top(", 4096 samples", pps.Chirps(2, 4096), None, -15, seed, 1.15, 10, trials=1000)
    top(", 4096 samples", pps.Chirps(3, 4096), None, -6, seed, 1.15, 10, trials=1000)
    top(", real", pps.Chirps(3, N, real=True), None, 10, seed, 1.15, 2)


def in_band(seed):
    for order, length, snr, trials, most in [
        (3, N, -4.5, 2000, 3),
        (5, N, -2, 2000, 3),
        (7, N, 1, 2000, 3),
        (3, 4096, -13, 200, 2),
        (5, 1024, -7, 400, 4),
    ]:
        y, coeffs = chirps(seed, order, length, snr, trials, "in-band")
        fit = pps.estimate(y, order)
        error = np.asarray(pps.reduce_coeffs(fit.coeffs - coeffs))
        lost, ok = np.asarray(pps.is_outlier(error, length)), np.asarray(fit.ok)
        noise = pps.GaussianNoise(10 ** (-snr / 10))
        bound = pps.crb(pps.PolynomialPhase(coeffs[0]), noise, length).coeffs[-1]
        what = f"order {order}, {length} samples, {snr} dB"
        report(f"{what}: outliers in {trials}", lost.sum(), high=most)
        report("  the others' MSE/CRB", np.mean(error[~lost, -1] ** 2) / bound, high=1.25)
        report("  share ok", ok.mean())
        report("  share of those that are wrong", np.sum(lost & ok) / max(ok.sum(), 1), high=0.01)


def end_slips(seed):
    """Below the threshold at a high order, many fits slip a cycle at one end."""
    y, coeffs = chirps(seed, 7, N, -3, 8000, "in-band")
    fit = pps.estimate(y, 7)
    lost = pps.is_outlier(pps.reduce_coeffs(fit.coeffs - coeffs), N)
    report("order 7, -3 dB: share ok", fit.ok.mean())
    report("  share of those that are wrong", lost[fit.ok].mean(), high=0.01)


def table_one(seed):
    """Deng and others' Table 1, at order 3, as times over LSU-EKF's."""
    y = chirps(seed, 3, N, 20, 1000)[0]
    published = {
        pps.LSUEKF: 1063.7,
        pps.HAF: 100.4,
        pps.PHAF: 180.5,
        pps.ZhouWang: 119.6,
        pps.LSU: 25624,
    }
    calls = (lambda m=make: jax.block_until_ready(pps.estimate(y, 3, m())) for make in published)
    times = seconds(*calls)
    for (make, theirs), ours in zip(published.items(), times):
        report(f"{make.__name__} over LSUEKF (published: {theirs / 1063.7:.2g})", ours / times[0])


def array_start(seed):
    """The array paper's claim: that its filter takes JAHOCE to the bound."""
    signal = pps.ArrayChirps(ARRAY_CHIRP, 40, 10, 256, **ARRAY)
    table_one = {  # Its ratios κ, of which it takes 1.5 times.
        0: [1, 156.4, 79.4, 2.9, 2.23],
        10: [1.03, 98.3, 11.7, 1.91, 1.36],
        25: [1.01, 93.2, 19.3, 1.77, 1.29],
    }
    for snr, ratios in table_one.items():
        as_printed = pps.ArrayEKF(refine_start=False, inflation=1.5 * np.array(ratios))
        for what, method in [
            ("JAHOCE, the start", pps.JAHOCE()),
            ("the EKF as printed", as_printed),
            ("the EKF from its polish", pps.ArrayEKF()),
        ]:
            rows = study_rows(signal, method, [snr], 300, seed)
            report(f"{what}, {snr} dB: worst MSE/CRB", max(row["mse_over_crb"] for row in rows))


def impulsive(seed):
    signal, snrs = pps.Chirps(2, 1000, PAPER_CHIRP, real=True), [-5, -2.5, 0, 2.5, 5, 7.5, 10]
    for method, known, ratio in [
        (None, True, 1.2),
        (None, False, 1.3),
        (pps.PUKF(), True, 1.5),
        (pps.PEKF(), True, 2),
    ]:
        rows = study_rows(signal, method, snrs, 1000, seed, noise=MIXTURE, noise_known=known)
        worst = max(row["mse_over_crb"] for row in rows if row["parameter"] == "u2")
        what = f"{name_of(method)}, mixture {'given' if known else 'estimated'}"
        report(f"{what}: worst MSE/CRB of a_2, −5 to 10 dB", worst, high=ratio)


def starts(seed):
    """PUKF against PEKF, from starts that are off by a known spread."""
    amplitude = np.sqrt(MIXTURE.power)
    truth = pps.PolynomialPhase(PAPER_CHIRP, amplitude, real=True)
    keys = jax.random.split(jax.random.key(seed))
    y = pps.simulate(keys[0], truth, MIXTURE, 1000, 1000)
    offsets = jax.random.normal(keys[1], (1000, 4))
    bound = pps.crb(truth, MIXTURE, 1000).coeffs[2]
    for make in (pps.PUKF, pps.PEKF):

        def run(y, offset, spread, make=make):
            deviations = spread * np.array([1, 0.05, 5e-4]) / (2 * np.pi)
            guess = pps.PolynomialPhase(
                PAPER_CHIRP + deviations * offset[:3],
                amplitude * (1 + 0.2 * spread * offset[3]),
                True,
            )
            initial = pps.InitialState(guess, deviations, 0.2 * spread * amplitude)
            return make(initial=initial).init(y, 2, MIXTURE).coeffs[2]

        mapped = jax.jit(jax.vmap(run, (0, 0, None)))
        for spread in (0.1, 0.5, 1.0, 2.0):
            squares = np.asarray((mapped(y, offsets, spread) - PAPER_CHIRP[2]) ** 2 / bound)
            what = f"{make.__name__}, 0 dB, start off by {spread} × (1, 0.05, 5e-4) rad"
            report(f"{what}: lost of 1000", np.sum(~(squares < 1000)))
            report(f"{what}: others' MSE/CRB", squares[squares < 1000].mean())


def array(seed):
    def worst(what, method, snrs, coeffs=ARRAY_CHIRP, degrees=40, high=1.25, **model):
        signal = pps.ArrayChirps(coeffs, degrees, 10, 256, **ARRAY, **model)
        rows = study_rows(signal, method, snrs, 1000, seed)
        report(
            f"{name_of(method)}, {what}: worst MSE/CRB",
            max(r["mse_over_crb"] for r in rows),
            high=high,
        )

    for method, lowest in ((pps.ArrayEKF(), 0), (None, -10)):
        worst(f"{lowest} to 25 dB", method, list(range(lowest, 26, 5)))
        for degrees in (-70, -40, -10, 10, 70):
            worst(f"{degrees}°", method, [10], degrees=degrees)
        worst("down-chirp", method, [10], [0.1, 1.6, -0.0016])
        worst("order 3", method, [10], [0.1, 0.8, 8e-4, 1.6e-6])
    for snr in (0, 10, 20):
        worst(f"true delays, {snr} dB", None, [snr], high=np.inf, exact_delays=True)
    exact = pps.ArrayMaximumLikelihood(exact_delays=True)
    worst("true delays modelled, 0 to 20 dB", exact, [0, 10, 20], exact_delays=True)


GROUPS = {
    f.__name__.replace("_", "-"): f
    for f in (
        lattice,
        honesty,
        classical,
        weak,
        in_band,
        end_slips,
        table_one,
        impulsive,
        starts,
        array,
        array_start,
    )
}
