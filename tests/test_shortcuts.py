"""A sweep shares its draws among SNRs, and judges only a sample and the outliers."""

import dataclasses
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import ppsjax as pps
from ppsjax.runtime.tracing import ROOM
from ppsjax.sweep import chunks, ledger, sums
from ppsjax.sweep.scenarios import Score

FIXTURES = Path(__file__).parent / "fixtures"
LOOP = pps.Study(pps.PhaseScans(20), {"PLL": pps.PLL(0.1)}, {"snr_db": [0, 3.5, 20]}, trials=12_000)


def rows_of(study, out=None, **options):
    return pd.DataFrame(pps.run_study(study, out, progress=False, **options).rows)


@pytest.mark.parametrize("shortcuts", [None, False])
def test_a_trial_differs_between_snrs_only_in_its_amplitude(shortcuts):
    signal, grid = pps.Chirps(1, 16), {"snr_db": [0, 20]}
    study = pps.Study(signal, {"HAF": pps.HAF()}, grid, shortcuts=shortcuts)
    trials = [study.replay(3, at={"snr_db": snr_db}).trial for snr_db in grid["snr_db"]]
    weak, strong = (trial.y - trial.truth(np.arange(16)) for trial in trials)
    assert np.allclose(weak, strong) == (shortcuts is None)


def test_probes_have_draws_of_their_own():
    seeds = {tuple(LOOP.case({"snr_db": at}, "PLL", alone=True).seed) for at in (0, 3.5, 20)}
    assert len(seeds) == 3


def test_the_rows_are_those_of_judging_every_trial(monkeypatch):
    judged, scores = [], chunks.scores
    monkeypatch.setattr(chunks, "scores", lambda *a: judged.append(a[-1]) or scores(*a))
    rows = rows_of(LOOP, chunk=100)
    assert 0.2 < np.mean(judged) < 0.8
    for _, row in rows.iterrows():
        case = LOOP.case({"snr_db": row.snr_db}, "PLL")
        trials = case.trials(np.arange(LOOP.trials))
        track = case.run(trials)
        errors = np.angle(np.exp(1j * np.asarray(track.phase - trials.truth[0])))
        is_outlier, is_ok = np.mean(errors**2, axis=1) > (np.pi / 4) ** 2, np.asarray(track.ok)
        assert row.mse == pytest.approx(np.mean(errors**2))
        assert (row.outliers, row.wrong_ok) == (is_outlier.sum(), np.sum(is_outlier & is_ok))
        assert row.judged == 2048 + is_outlier[2048:].sum()
        assert row.status_ok == pytest.approx(is_ok.mean(), abs=0.03)
        assert row.filter(like="status_").sum() == pytest.approx(1)
    assert rows.wrong_ok[0] > 100 and 0 < rows.outliers[1] < 300 and rows.outliers[2] == 0
    pd.testing.assert_frame_equal(rows_of(LOOP, chunk=1500), rows, rtol=1e-9)


def test_detections_and_a_study_without_shortcuts_count_every_status():
    tones = pps.Chirps(1, 16, false_alarm=0.01)
    detector = pps.Study(tones, {"HAF": pps.HAF()}, {"snr_db": [0]}, trials=2500)
    for study in (detector, dataclasses.replace(LOOP, trials=2500, shortcuts=False)):
        assert set(rows_of(study).judged) == {2500}


def test_an_accelerator_works_out_the_same_sums():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(50, 2)).astype(np.float32)
    errors[-1] = np.inf  # Past the span.
    score = Score(errors, errors**2, rng.random(50) < 0.3, rng.integers(5, size=50))
    span = sums.Span(start=100, stop=140, sampled=120)
    with ROOM(2**30):
        found = sums.sums_of(jax.device_put(score), span)
    jax.tree.map(np.testing.assert_allclose, found, sums.sums_of(score, span))
    assert found["squares"] == pytest.approx(np.sum(errors[:40] ** 2, axis=0))
    assert found["statuses"].sum() == 20 + score.outlier[20:40].sum()


def test_a_folder_of_format_1_goes_on_with_its_own_trials(tmp_path):
    folder = shutil.copytree(FIXTURES / "folder-v1", tmp_path / "old")
    as_stored = pps.load_study(folder / "study.toml", trials=60)
    from_python = dataclasses.replace(as_stored, shortcuts=None)
    for _ in range(2):  # The first run brings the folder to the present format.
        pd.testing.assert_frame_equal(rows_of(from_python, folder), rows_of(as_stored), rtol=1e-9)
    assert not np.allclose(rows_of(from_python).mse, rows_of(as_stored).mse)
    with pytest.raises(ValueError, match="differs in shortcuts"):
        rows_of(dataclasses.replace(as_stored, shortcuts=True), folder)


def test_a_stored_folder_of_format_2_opens_and_is_reused(tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / "folder-v2", tmp_path / "old")
    stored, spec = pd.DataFrame(pps.load_results(folder).rows), folder / "study.toml"
    launched, compute = [], ledger.compute
    monkeypatch.setattr(ledger, "compute", lambda *a: launched.append(a[1].start) or compute(*a))
    resumed = rows_of(spec, folder)
    assert not any(launched), "only first chunks are repeated, to check them"
    for rows in (resumed, rows_of(spec)):
        pd.testing.assert_frame_equal(rows, stored, check_dtype=False, rtol=1e-7)
    assert list(stored.judged < stored.trials) == [True, True]
