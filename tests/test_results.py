"""What a finished study says: doubtful points, the Ziv-Zakai bound, figures and tables."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import ppsjax as pps
from ppsjax.sweep.outliers import most_rate_above


class Tone(pps.AbstractSignal):
    frequency: float = 0.0

    def __call__(self, t):
        return jnp.exp(2j * jnp.pi * self.frequency * t)


class Bent(pps.AbstractSignal):
    first: float = 0.2
    bend: float = 0.02

    def __call__(self, t):
        return jnp.exp(2j * jnp.pi * self.first / self.bend * jnp.log1p(self.bend * t))


@functools.cache
def results():
    methods = {"HAF": pps.HAF(), "50% & [more]": pps.HAF()}
    study = pps.Study(pps.Chirps(1, 32), methods, {"snr_db": [-6, 0, 20]}, trials=500)
    return pps.run_study(study, progress=False)


def test_a_point_whose_outliers_were_not_seen_has_a_wide_interval():
    _, unseen, clear = [row for row in results().headline() if row["method"] == "HAF"]
    # A false peak wins once in some 200,000 trials at 0 dB, and its square is about 1/12.
    assert unseen["outliers"] == 0 and unseen["mse_high"] > unseen["mse"] + 5e-6 / 12
    assert clear["mse_high"] < 1.2 * clear["mse"]
    assert "unseen outliers" in repr(results())
    assert (
        "unseen outliers could dominate"
        in results().figure().axes[0].get_legend_handles_labels()[1]
    )


def test_no_rate_is_taken_to_fall_faster_than_that_of_twins():
    low, high = map(float, pps.twin_floor(3, 64, np.array([2, 9])))
    assert most_rate_above(low, 7) == pytest.approx(high)


def test_a_figure_of_some_methods_at_a_size_or_in_given_axes():
    figure = results().figure(["HAF"], "u0", size=(6, 2.5))
    assert tuple(figure.get_size_inches()) == (6, 2.5)
    assert figure.axes[0].get_ylabel() == "MSE of u0"
    assert "50% & [more]" not in figure.axes[0].get_legend_handles_labels()[1]

    mine = Figure()
    left, right = mine.subplots(1, 2)
    assert results().figure(axes=right) is mine and right.get_legend() and not left.lines
    wanted = [row["mse"] for row in results().headline() if row["method"] == "HAF"]
    assert list(right.lines[0].get_ydata()) == wanted
    for wrong in ({"methods": ["HAV"]}, {"parameter": "u2"}, {"axes": []}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            results().figure(**wrong)


def test_a_latex_table():
    lines = results().latex().splitlines()
    assert lines[0] == r"\begin{tabular}{rrr}" and lines[-1] == r"\end{tabular}"
    assert lines[2] == r"SNR (dB) & HAF & 50\% \& {[}more] \\"
    ratio = results().headline()[-1]["mse_over_crb"]
    assert lines[6] == rf"$20$ & ${ratio:.3g}$ & ${ratio:.3g}$ \\" and r"\dagger" in lines[5]
    assert r"\times 10^{-" in results().latex("HAF", "u1", "mse")


def test_ziv_zakai_for_a_tone_is_the_integral():
    snrs, h = np.array([-15.0, -5, 0, 20]), np.linspace(0, 0.4, 400_001)
    overlap = abs(np.sinc(32 * h) / np.sinc(h))
    errs = (1 - h / 0.4) * norm.sf(np.sqrt(32 * 10 ** (snrs[:, None] / 10) * (1 - overlap)))
    filled = np.maximum.accumulate(errs[:, ::-1], axis=1)[:, ::-1]
    found = pps.ziv_zakai(Tone(), {"frequency": (-0.1, 0.3)}, snrs, 32)["frequency"]
    assert np.asarray(found) == pytest.approx(np.trapezoid(h * filled, h), rel=0.03)


@pytest.mark.parametrize("real", [False, True])
def test_ziv_zakai_runs_from_the_range_to_the_mean_crb_and_a_study_has_it(real):
    ranges = {"first": (0.15, 0.35), "bend": (0.005, 0.04)}
    bound = pps.ziv_zakai(Bent(), ranges, [-70, 70], 32, real=real)
    signal = pps.CustomSignals(Bent(), 32, ranges, real=real)
    study = pps.Study(signal, {"middle": lambda y: Bent()}, {"snr_db": [-70, 70]}, trials=8)
    found = pps.run_study(study, progress=False)
    grid = np.meshgrid(*(np.linspace(*ends, 41)[1::2] for ends in ranges.values()))
    noise = pps.GaussianNoise(4e-7 if real else 1e-7)  # What a cosine's half of the signal meets.
    crb = jax.vmap(lambda *x: pps.crb(Bent(*x), noise, 32, unknown_gain=True))(*map(np.ravel, grid))
    for name, (low, high) in ranges.items():
        lost, strong = [row for row in found.rows if row["parameter"] == name]
        assert bound[name][0] == pytest.approx((high - low) ** 2 / 12, rel=0.03)
        assert 0.9 < bound[name][1] / getattr(crb, name).mean() < 1
        assert [lost["ziv_zakai"], strong["ziv_zakai"]] == pytest.approx(
            bound[name].tolist(), rel=0.05
        )
    assert "Ziv-Zakai bound" in found.figure().axes[0].get_legend_handles_labels()[1]


def test_ziv_zakai_wraps_where_the_range_does():
    found = pps.ziv_zakai(Tone(), {"frequency": (-0.5, 0.5)}, 20, 32)["frequency"]
    assert found.shape == () and found == pytest.approx(6 / (400 * np.pi**2 * 32 * 1023), rel=0.04)
