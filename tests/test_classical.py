import numpy as np
import pytest
from plain import LARGE, SMALL, N, allowance, efficiency, errors, outliers, records

import ppsjax as pps
from ppsjax.estimators.polynomial.methods.haf import default_lags

TRIALS = 400


@pytest.mark.parametrize(
    ("method", "coeffs", "snr", "published"),
    [
        (pps.HAF(), SMALL[:4], 7, 2.18),
        (pps.PHAF(), SMALL[:4], 5, 2.04),
        (pps.CPF(), SMALL[:4], 3, 2.16),
        (pps.ZhouWang(), LARGE[:4], 29, 1.6),
    ],
)
def test_published_figures(method, coeffs, snr, published):
    fit = pps.estimate(records(coeffs, snr, trials=TRIALS), 3, method)
    assert not outliers(fit, coeffs).any()
    assert 1.15 < efficiency(fit, coeffs, snr) < published * allowance(TRIALS)  # And no polish.
    assert np.mean(np.abs(errors(fit, coeffs)) < 1.96 * np.asarray(fit.std)) > 0.92


@pytest.mark.parametrize("method", [pps.HAF(), pps.PHAF()])
def test_large_coefficients_defeat_them_and_they_say_so(method):
    fit = pps.estimate(records(LARGE[:4], 30, trials=TRIALS), 3, method)
    assert outliers(fit, LARGE[:4]).all() and not np.any(fit.ok)


def test_haf_against_a_fine_grid_and_with_gaps():
    y = records(SMALL[:4], 10, trials=TRIALS)
    y[1, 5] = np.nan
    fit = pps.estimate(y, 3, pps.HAF())
    moment = y[0, 132:] * y[0, 66:-66].conj() ** 2 * y[0, :-132]
    peak = np.argmax(np.abs(np.fft.fft(moment, 2**22))) / 2**22
    assert float(fit.coeffs[0, 3]) * 6 * 66**2 == pytest.approx(peak, abs=2**-22)
    assert fit.status[:3].name == ["OK", "MISSING_SAMPLES", "OK"]


def test_the_polish_brings_any_method_to_the_bound():
    fit = pps.estimate(records(SMALL[:4], 7, trials=TRIALS), 3, pps.Polished(pps.HAF()))
    assert efficiency(fit, SMALL[:4], 7) < allowance(TRIALS)


def test_phaf_lags():
    assert default_lags(3, N) == [[66, 66], [44, 99], [36, 121], [33, 132]]
    assert default_lags(5, N)[2:] == [[32, 50, 25, 64], [25, 64, 20, 80]]
    with pytest.raises(ValueError, match="2 entries"):
        pps.estimate(np.ones(N), 3, pps.PHAF(lags=[(60,)]))


@pytest.mark.heavy
def test_the_product_cpf_haf_holds_at_its_published_threshold():
    y = records(SMALL, 6, N, trials=200)
    top = np.asarray(pps.estimate(y, 5, pps.ProductCPFHAF()).coeffs)[:, 5]
    assert np.mean((top - SMALL[5]) ** 2) < 20 * 1.446e-22 * 10**-0.1  # The published MSE.
