"""`find`, and the files that it writes."""

import csv
import json

import crowsetta
import numpy as np
import pytest
import sigmf
import soundfile
from plain import hiss
from scipy import signal

import ppsjax as pps
from ppsjax.events.detector import BLOCK

pytestmark = pytest.mark.heavy

RATE, LENGTH = 250_000, 1000
STARTS = [20_000, BLOCK - LENGTH // 2, BLOCK + 30_000]  # The second straddles two blocks.


def call(first, last, harmonics=(1,)):
    phase = 2 * np.pi * np.cumsum(np.linspace(first, last, LENGTH))
    waves = sum(a * np.cos(h * phase) for h, a in enumerate(harmonics, 1))
    return 4 * signal.windows.tukey(LENGTH, 0.1) * waves


def background(length=BLOCK + 60_000):
    rng = np.random.default_rng(0)
    rumble = signal.lfilter([0.3], [1, -0.99], rng.normal(size=length))
    return rng.normal(size=length) + rumble + 3 * np.cos(0.08 * np.arange(length))


@pytest.fixture
def night(scratch):
    y = background()
    for start in STARTS:
        y[start : start + LENGTH] += call(0.14, 0.08, (1, 0.7))
    soundfile.write("=night.wav", y / 30, RATE, "FLOAT")
    return "=night.wav"


def test_each_call_is_one_event_with_its_harmonics(night):
    events = pps.find(night)
    np.testing.assert_allclose([event.start for event in events], STARTS, atol=60)
    np.testing.assert_allclose([e.stop - e.start for e in events], LENGTH, rtol=0.1)
    rates = [event.chirp_rate_hz_per_s for event in events]
    np.testing.assert_allclose(rates, -0.06 / LENGTH * RATE**2, rtol=0.01)
    assert [event.harmonics for event in events] == [2, 2, 2] and "3 events" in repr(events)
    assert pps.plot_events(night, events).axes[0].lines


def test_noise_hum_and_silence_hold_none():
    assert not pps.find(background(), sample_rate=RATE)
    assert not pps.find(np.zeros(5000), sample_rate=RATE)
    y = np.random.default_rng(0).normal(size=100_000)
    y[50_000:53_000] *= 10
    y[::7000] += 80
    assert not pps.find(y, sample_rate=RATE), "a burst and clicks"


def test_calls_at_one_time_are_separate_and_a_band_picks_one():
    y = background(40_000)
    y[9000:10_000] += call(0.14, 0.1)
    y[9100:10_100] += call(0.33, 0.39)
    found = sorted(round(event.low_hz, 2) for event in pps.find(y, sample_rate=1))
    assert found == [0.1, 0.33]
    assert [round(e.low_hz, 2) for e in pps.find(y, sample_rate=1, band=(0.3, 0.45))] == [0.33]


@pytest.mark.parametrize("slopes", [(1,), (1, -1)], ids=["sawtooth", "triangle"])
def test_each_sweep_is_an_event(slopes):
    slopes = np.resize(slopes, 8)
    frequency = np.outer(slopes, np.linspace(-0.2, 0.2, 1024, endpoint=False)).ravel()
    y = np.exp(2j * np.pi * np.cumsum(frequency)) + hiss(np.random.default_rng(0), 8192, 0.1)
    events = pps.find(y, sample_rate=1)
    np.testing.assert_allclose([event.start for event in events], 1024 * np.arange(8), atol=8)
    rates = [event.chirp_rate_hz_per_s for event in events]
    np.testing.assert_allclose(rates, slopes * 0.4 / 1024, rtol=1e-3)


@pytest.mark.parametrize("period", [128, 300])
def test_quick_sweeps_that_fill_the_spectrogram_are_not_taken_for_its_floor(period):
    frequency = np.tile(np.linspace(0.05, 0.35, period), 20)
    y = np.cos(2 * np.pi * np.cumsum(frequency))
    events = pps.find(y + np.random.default_rng(0).normal(0, 0.2, len(y)), sample_rate=1)
    rates = np.array([event.chirp_rate_hz_per_s for event in events])
    assert len(events) <= 21 and np.sum(np.abs(rates * period / 0.3 - 1) < 0.03) >= 18


@pytest.mark.parametrize("deviation", [0, 1e-3])
def test_a_clean_pulse_keeps_its_order_and_its_snr(deviation):
    y, n = hiss(np.random.default_rng(0), 20_000, deviation**2), np.arange(2000)
    y[9000:11_000] += np.exp(2j * np.pi * (0.1 * n + 2.5e-5 * n**2))
    (event,) = pps.find(y, sample_rate=1)
    assert event.order == 2 and event.chirp_rate_hz_per_s == pytest.approx(5e-5, rel=1e-3)
    assert event.snr_db == pytest.approx(60, abs=2) if deviation else event.snr_db > 60


@pytest.mark.parametrize("snr_db", [30, 70])
@pytest.mark.parametrize(
    ("first", "span", "part"), [(0.08, 0.25, np.real), (-0.28, 0.64, np.array)]
)
def test_a_loud_square_pulse_has_its_rate(snr_db, first, span, part):
    y, n = hiss(np.random.default_rng(0), 6000, 1), np.arange(512)
    y[1009:1521] += 10 ** (snr_db / 20) * np.exp(2j * np.pi * (first * n + span / 1024 * n**2))
    (event,) = pps.find(part(y), sample_rate=1)
    assert event.ok and event.order == 2
    assert event.chirp_rate_hz_per_s == pytest.approx(span / 512, rel=1e-3)


@pytest.mark.parametrize(("length", "swing"), [(1024, 0.125), (2048, 0.05)])
def test_sweeps_through_zero_with_no_gap_have_their_rates(length, swing):
    rates = np.array([1, 1, 1, -1, -1, 1]) * swing / length
    law = (rates[:, None] * (np.arange(length) - length / 2)).ravel() + 0.002
    y = signal.lfilter(*signal.butter(4, 0.16), np.pad(np.exp(2j * np.pi * np.cumsum(law)), 3000))
    events = pps.find(y + hiss(np.random.default_rng(0), len(y), 1e-4), sample_rate=1)
    np.testing.assert_allclose([event.chirp_rate_hz_per_s for event in events], rates, rtol=0.01)


@pytest.mark.parametrize(("part", "by_default"), [(np.real, False), (np.array, True)])
def test_only_a_copy_is_an_echo(part, by_default):
    n, rate = np.arange(1000), 250_000
    call = np.hanning(1000) * np.exp(2j * np.pi * (0.2 * n - 4e-5 * n**2))
    for later, is_echo in ((call, True), (call[::-1].conj(), False)):
        y = hiss(np.random.default_rng(0), 40_000, 1)
        y[10_000:11_000] += 100 * call
        y[15_000:16_000] += 25 * later
        found = pps.find(part(y), sample_rate=rate, echoes=True)
        assert [event.echo for event in found] == [False, is_echo] == found.columns()["echo"]
        assert len(pps.find(part(y), sample_rate=rate)) == 1 + (by_default or not is_echo)


def test_pulses_under_the_noise_are_found_and_fitted():
    y, n = hiss(np.random.default_rng(0), 100_000, 1.0), np.arange(2000)
    for start in range(5000, len(y), 10_000):
        y[start : start + len(n)] += 10**-0.5 * np.exp(2j * np.pi * (-0.1 * n + 5e-5 * n**2))
    events = pps.find(y, sample_rate=1)
    assert 9 <= len(events) <= 10
    np.testing.assert_allclose([event.chirp_rate_hz_per_s for event in events], 1e-4, rtol=0.01)
    assert np.mean([event.snr_db for event in events]) == pytest.approx(-10, abs=0.5)


def test_an_events_parts_are_its_samples_in_the_captures_units():
    y = background(40_000)
    y[9000:10_000] += call(0.14, 0.08, (1, 0.7))
    (event,) = pps.find(1e-6 * y, sample_rate=1)
    clean = np.pad(1e-6 * call(0.14, 0.08, (1, 0.7)), (9000, 30_000))[event.start : event.stop]
    assert np.var(event.parts.waveform.sum(0) - clean) < 0.01 * np.var(clean)
    np.testing.assert_allclose(event.parts.coeffs[:, 2], [-3e-5, -6e-5], rtol=0.005)


def test_public_recordings(recordings):
    assert len(pps.find(recordings / "mouse.wav")) == 3
    cries = [e for e in pps.find(recordings / "deer_mouse.wav") if e.stop - e.start > 20_000]
    assert len(cries) == 4 and min(cry.harmonics for cry in cries) >= 3
    (sweep,) = pps.find(recordings / "room_sweep.wav")
    law = 24_000 * 2 ** (-13 * (1 - (np.arange(sweep.start, sweep.stop) - 120_495) / 295_270))
    np.testing.assert_allclose(sweep.frequency_hz[law > 500], law[law > 500], rtol=0.01)


def test_other_programs_read_its_labels(command, night):
    seconds = np.array(STARTS) / RATE
    assert command("find", night, "--to", "raven", "--out", "raven.txt").exit_code == 0
    boxes = crowsetta.formats.bbox.Raven.from_file("raven.txt").to_bbox()
    np.testing.assert_allclose([box.onset for box in boxes], seconds, atol=3e-4)
    assert command("find", night, "--to", "audacity", "--out", "labels.txt").exit_code == 0
    np.testing.assert_allclose([box.low_freq for box in boxes], 0.08 * RATE, rtol=0.05)
    labels = crowsetta.formats.seq.AudSeq.from_file("labels.txt")
    np.testing.assert_allclose(labels.start_times, seconds, atol=3e-4)


def test_tables_of_public_recordings_are_read_back(command, recordings):
    path = recordings / "mouse.wav"
    events = pps.find(path)
    for kind in ("raven", "sigmf"):
        assert command("find", path, "--to", kind, "--out", ".").exit_code == 0
    boxes = crowsetta.formats.bbox.Raven.from_file("mouse.selections.txt").to_bbox()
    np.testing.assert_allclose([box.onset for box in boxes], [e.start_s for e in events], atol=1e-8)
    stored = sigmf.sigmffile.fromfile("mouse.sigmf-meta")
    stored.validate()
    assert stored.get_global_field("core:datatype") == "ri16_le"
    assert [n["core:sample_start"] for n in stored.get_annotations()] == [e.start for e in events]


def test_a_bad_file_spares_the_rest_and_names_stay_text(command, night, scratch):
    (scratch / "bad.wav").write_bytes(b"not a sound")
    result = command("find", "bad.wav", night, "--out", "events.csv", "--json")
    assert result.exit_code == 1 and "bad.wav" in result.stderr
    assert [json.loads(line)["file"] for line in result.stdout.splitlines()] == [night] * 3
    with open("events.csv", newline="", encoding="utf-8-sig") as file:
        assert [row["file"] for row in csv.DictReader(file)] == ["'" + night] * 3


def test_the_users_own_labels_are_never_overwritten(command, night, scratch):
    (scratch / "mine.txt").write_text("0.5\t0.6\ta bat\n")
    assert command("find", night, "--to", "audacity", "--out", "mine.txt").exit_code == 1
    assert (scratch / "mine.txt").read_text() == "0.5\t0.6\ta bat\n"

    soundfile.read(night, dtype="float32")[0].tofile("a.sigmf-data")
    own = {"core:sample_start": 5, "core:sample_count": 9, "core:label": "mine"}
    header = {"core:datatype": "rf32_le", "core:sample_rate": RATE, "core:version": "1.0.0"}
    meta = {"global": header, "captures": [{"core:sample_start": 0}], "annotations": [own]}
    (scratch / "a.sigmf-meta").write_text(json.dumps(meta))
    for _ in range(2):  # A second run replaces its own annotations.
        assert command("find", "a.sigmf-meta", "--out", "a.sigmf-meta").exit_code == 0
    stored = sigmf.sigmffile.fromfile("a.sigmf-meta")
    stored.validate()
    assert stored.get_annotations()[0] == own and len(stored.get_annotations()) == 4


@pytest.mark.parametrize(
    ("arguments", "word"),
    [({}, "sample_rate"), ({"sample_rate": 1, "band": (0.4, 0.1)}, "band"), ({"iq": True}, "file")],
)
def test_bad_arguments_are_named(arguments, word):
    with pytest.raises((ValueError, TypeError), match=word):
        pps.find(np.ones(1000), **arguments)


def test_tracks_give_each_events_frequency_against_time(command, night):
    for _ in range(2):  # A second run replaces its own table.
        assert command("find", night, "--tracks", "tracks.csv").exit_code == 0
    with open("tracks.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["event"] == "2"]
    samples = np.array([float(row["time_s"]) for row in rows]) * RATE - STARTS[1]
    law = RATE * (0.14 - 0.06 * samples / LENGTH)
    assert len(rows) == 100
    np.testing.assert_allclose([float(row["frequency_hz"]) for row in rows], law, rtol=0.003)
