"""The trackers against each other, the thesis's theory, and a fairly tuned loop."""

import numpy as np

import ppsjax as pps

from .common import report, study_rows

SNRS = np.arange(-3.0, 40, 1.5)


def mse(scans, method, snrs, seed, trials=1000):
    rows = study_rows(scans, method, list(snrs), trials, seed, noise_known=True)
    return np.array([row["mse"] for row in rows])


def margin(ours, theirs):
    """How many more decibels the other method needs for our MSE, or infinity."""
    theirs = np.minimum.accumulate(theirs)
    return np.interp(-np.log(ours), -np.log(theirs), SNRS, right=np.inf)


def tracking(seed):
    fading, blind = pps.PhaseScans(fading=True), pps.PhaseScans(fading=True, amplitude="unknown")
    whole, lagged = (mse(fading, pps.Viterbi(15, 0.1, lag), [10], seed)[0] for lag in (None, 10))
    report("lag 10 over the whole record's MSE", lagged / whole, 0.98, 1.02)
    for scans, what, high in ((fading, "known", 0.85), (blind, "unknown", 1)):
        ratio = mse(scans, pps.PhaseSmoother(0.1), [10], seed)[0] / whole
        report(f"smoother over Viterbi, amplitude {what}", ratio, high=high)
    for levels, snr in ((3, 12), (7, 18), (15, 24), (31, 30)):  # Q's argument is about 4.7.
        # A scan keeps one phase, so it is one draw of the quantisation error.
        still = pps.PhaseScans(phase="constant")
        found = mse(still, pps.Viterbi(levels, 0.1, 10), [snr], seed, 10_000)[0]
        ratio = found / pps.scan_theory.predicted_mse(levels, snr, boundary_noise=True)
        report(f"{levels} levels, {snr} dB: simulated over predicted MSE", ratio, 0.85, 1.15)


def margins(seed):
    for phase in ("constant", "walk"):
        for fading in (False, True):
            scans, at = pps.PhaseScans(phase=phase, fading=fading), np.array([3, 10, 17])
            gains = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)
            loop = np.min([mse(scans, pps.PLL(0.1, gain), SNRS, seed) for gain in gains], axis=0)
            viterbi = mse(scans, pps.Viterbi(15, 0.1, 10), at, seed)
            for rival, curve in (
                ("formula (96)", pps.scan_theory.pll_variance(SNRS)),
                ("the best loop", loop),
            ):
                for snr, value in zip(at, margin(viterbi, np.asarray(curve)) - at):
                    report(f"{phase} phase, fading {fading}, {snr} dB: dB ahead of {rival}", value)


def curves_of(name, seed):
    """A bundled study's MSE against the SNR, by method and by the settings of its signal."""
    found = {}
    for row in pps.run_study(pps.load_study(name, seed=seed, shortcuts=False), progress=False).rows:
        key = (row["method"], *(row[column] for column in row if column.startswith("signal.")))
        found.setdefault(key, {})[row["snr_db"]] = row["mse"]
    return found


def joint(seed):
    found = curves_of("joint-amplitude", seed)
    for coherence in (1, 10):
        for snr, known in found["PhaseSmoother", coherence, "known"].items():
            told = ("magnitude", "average", "unknown")
            best = min(found["PhaseSmoother", coherence, way][snr] for way in told)
            ours = found["JointSmoother", coherence, "unknown"][snr]
            report(f"coherence {coherence}, {snr} dB: best estimator over known", best / known)
            report("  joint over known", ours / known)
            report("  share of the gap closed", (best - ours) / (best - known), low=0.5)


def receiver(seed):
    found = curves_of("receiver-filter", seed)
    for (method, modulation, name), curve in found.items():
        ideal = found[method, modulation, "ideal"]
        rise = max(10 * np.log10(curve[snr] / ideal[snr]) for snr in curve)
        report(f"{modulation} cycles a pixel, {name}: worst dB over the ideal filter", rise)


GROUPS = {f.__name__: f for f in (tracking, margins, joint, receiver)}
