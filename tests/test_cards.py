"""An accelerator's sizes, on a CPU that reports a card's memory. What the card's own compiler makes
of them is checked by `scripts/gpu_report.py`."""

import math
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from plain import PLAIN, hiss, records, wave

import ppsjax as pps
from ppsjax.runtime import compiling, staging
from ppsjax.sweep import chunks
from ppsjax.sweep.spec import bundled

COEFFS, GB = [0.1, 0.1, 2e-3], 2**30
STUDY = pps.Study(pps.Chirps(1, 64), {"HAF": pps.HAF()}, {"snr_db": [0]}, trials=1000)
EXHAUSTED = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes")


def assert_same_rows(found, expected):
    for row, usual in zip(found.rows, expected.rows, strict=True):
        figures = {name: x for name, x in usual.items() if isinstance(x, float)}
        near = {name: pytest.approx(x, rel=1e-9, nan_ok=True) for name, x in figures.items()}
        assert row == usual | near


@pytest.mark.heavy
def test_a_card_searches_as_a_cpu_does(card):
    y = records(COEFFS, 3, 40, trials=1000)
    usual = pps.estimate(y, 2, PLAIN)
    card(8 * GB)
    np.testing.assert_allclose(pps.estimate(y, 2, PLAIN).coeffs, usual.coeffs, rtol=1e-6)


@pytest.mark.heavy
def test_a_card_fits_envelopes_as_a_cpu_does_and_only_where_they_are(card):
    envelopes = np.stack([np.ones(96), np.hanning(96), np.arange(96) > 30])
    y = envelopes * wave([0.1, 0.1, 1e-3], 96) + hiss(np.random.default_rng(0), (3, 96), 0.005)
    usual = pps.estimate(y, 2)
    card(8 * GB)
    fit = pps.estimate(y, 2)
    assert fit.ok.all() and np.all(np.abs(fit.coeffs - usual.coeffs) < 0.01 * usual.std)
    np.testing.assert_array_equal(fit.extent, usual.extent)


def test_a_card_compiles_a_stage_only_when_a_record_needs_it(card, monkeypatch):
    card(24 * GB)
    asked, program_for = [], compiling.program_for
    spy = lambda function, *rest: asked.append(function.__name__) or program_for(function, *rest)  # noqa: E731
    monkeypatch.setattr(compiling, "program_for", spy)
    assert pps.estimate(records([0.1, 0.1], 20, 40, trials=4), 1).ok.all()
    assert set(asked) == {"_stage"}


@pytest.mark.parametrize("name", bundled())
def test_a_chunk_fills_the_card_and_never_has_more_trials_than_are_wanted(card, name):
    study = pps.load_study(name)
    case = study.case(study.points()[0], next(iter(study.methods)))
    record = jax.eval_shape(lambda: case.trials(np.arange(1))).y
    for gigabytes in (8, 24, 80):
        card(0.75 * gigabytes * GB)
        size = chunks.chunk_size(case, 10**9)
        working = case.scenario.growth() * size * record.size * record.dtype.itemsize
        assert 0.08 < working / (gigabytes * GB) < 0.2
    assert chunks.chunk_size(case, 256) == 256
    assert chunks.chunk_size(case, size + 1000) == math.ceil((size + 1000) / 2)


def test_a_chunk_shrinks_until_its_compiled_program_fits(card):
    usual = pps.run_study(STUDY, progress=False)
    card(GB, free=10**6)
    case = STUDY.case({"snr_db": 0}, "HAF")
    size = chunks.fitting_size(case, 1000)
    assert 10 < size < 1000 and chunks.fitting_size(case, size) == size
    assert_same_rows(pps.run_study(STUDY, progress=False), usual)


def test_a_sweep_that_runs_out_of_memory_goes_on_in_halves(monkeypatch):
    usual, sizes, scores = pps.run_study(STUDY, progress=False), [], chunks.scores

    def short_of_memory(case, draws, *options):
        sizes.append(len(draws.noise))
        if len(draws.noise) > 130:
            raise EXHAUSTED
        return scores(case, draws, *options)

    monkeypatch.setattr(chunks, "scores", short_of_memory)
    monkeypatch.setattr("ppsjax.sweep.workers.cores", lambda: 1)
    assert_same_rows(pps.run_study(STUDY, chunk=500, progress=False), usual)
    assert sizes == [500, 250] + [125] * 8


def test_a_direct_call_shrinks_to_the_free_memory_or_says_what_it_needs(card):
    y = records([0.1, 0.1], 10, 64, trials=1000)
    usual = pps.estimate(y, 1, pps.HAF())
    card(GB, free=10**6)
    np.testing.assert_allclose(pps.estimate(y, 1, pps.HAF()).coeffs, usual.coeffs, rtol=1e-9)
    card(GB, free=10)
    with pytest.raises(MemoryError, match="GB of the device's memory"):
        pps.estimate(y, 1, pps.HAF())


def test_any_other_fault_of_the_device_is_raised_at_once():
    def broken(width):
        raise jax.errors.JaxRuntimeError(f"INTERNAL: {width}")

    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL: 8"):
        staging.within_memory(broken, staging.Limit(8))


@pytest.mark.parametrize(("given", "expected"), [(None, "false"), ("true", "true")])
def test_the_bridge_leaves_the_card_to_pytorch_unless_the_user_says_otherwise(given, expected):
    pytest.importorskip("torch")
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    settings = {k: v for k, v in (os.environ | {name: given}).items() if v is not None}
    program = f"import os, ppsjax.torch; print(os.environ['{name}'])"
    said = subprocess.check_output([sys.executable, "-c", program], env=settings, text=True)
    assert said.strip() == expected
