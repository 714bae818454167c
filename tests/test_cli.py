import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import soundfile
from plain import hiss, records
from scipy import signal
from typer.testing import CliRunner

import ppsjax as pps
from ppsjax.cli import report as reporting
from ppsjax.cli.common import plain_errors
from ppsjax.cli.main import app
from ppsjax.sweep import examples


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_table_json_plot_and_many_files(tmp_path):
    np.save("a.npy", records([0.1, 0.2, 1e-3], 20, 100))
    np.save("zeros.npy", np.zeros(100, complex))
    flags = ["--order", 2, "--method", "haf"]
    report = json.loads(
        run("estimate", "a.npy", *flags, "--rate", "1k", "--json", "--plot", "a.png").stdout
    )
    assert report["ok"] and report["snr_db"] == pytest.approx(20, abs=1.5)
    assert abs(report["frequency_hz"] - 200) < 4 * report["frequency_hz_std"] < 1
    assert report["chirp_rate_hz_per_s"] == pytest.approx(2000, rel=0.01)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "Hz/s" in run("estimate", "a.npy", *flags, "--rate", "1k").stdout
    assert "cycles/sample²" in run("estimate", "a.npy", *flags).stdout
    many = run("estimate", "a.npy", "gone.npy", "zeros.npy", *flags, "--json")
    good, gone, zeros = map(json.loads, many.stdout.splitlines())
    assert many.exit_code == 1 and good["frequency_hz"] is None and "gone.npy" in gone["error"]
    assert zeros["status"] == "NO_DATA" and zeros["coeffs"] == [None] * 3
    assert "no_data" in run("estimate", "a.npy", "gone.npy", "zeros.npy", *flags).stdout


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        (["estimate", "gone.wav", "--order", 2], "gone.wav"),
        (["estimate", "a.npy", "--order", 8], "samples"),
        (["estimate", "a.npy", "--order", 1, "--method", "LSUEFK"], "'LSUEKF'?"),
        (["estimate", "a.npy", "--order", 1, "--spacing", 1], "--speed"),
        (["track", "a.npy"], "--iq"),
        (["sweep", "quikstart"], "'quickstart'?"),
        (["sweep", "quickstart", "--trials", 0], "trials"),
        (["plot", "nowhere"], "nowhere"),
    ],
)
def test_errors_are_one_line(arguments, word):
    np.save("a.npy", np.ones(8))
    result = run(*arguments)
    assert result.exit_code == 1 and not result.stdout
    assert word in result.stderr and len(result.stderr.splitlines()) == 1


def test_an_array_recording_gives_degrees():
    array = pps.UniformLinearArray(0.04, 343.0)
    wave = pps.ArraySignal(
        [0, 0.1, 5e-4], -0.5, 0.5, array=array, sample_rate=8000, sensors=4, real=True
    )
    soundfile.write("a.wav", np.asarray(wave(np.arange(256))).T, 8000)
    result = run("estimate", "a.wav", "--order", 2, "--spacing", 0.04, "--speed", 343, "--json")
    assert json.loads(result.stdout)["direction_deg"] == pytest.approx(np.degrees(-0.5), abs=0.01)


def test_track_writes_a_range_image(tmp_path):
    distance = np.linspace(0, 9, 40) + np.linspace(0, 1, 60)[:, None]  # Taller than it is wide.
    z = np.exp(1j * np.asarray(pps.ranging.to_phase(distance, 25e6)))
    np.save("a.npy", z + hiss(np.random.default_rng(0), z.shape, 0.01))
    assert run("track", "a.npy", "--modulation", "25M", "--unwrap", "--amplitude", 1).exit_code == 0
    assert (
        np.abs(np.load("a-range.npy") - distance).max() < 0.3
        and (tmp_path / "a-range.png").exists()
    )


@pytest.mark.heavy
def test_the_radar_pulse_matches_its_header(recordings):
    flags = ["--order", 2, "--rate", 66728395.0933, "--start", 60, "--stop", 2940, "--json"]
    report = json.loads(run("estimate", recordings / "sentinel1b_txcal.npy", *flags).stdout)
    assert report["ok"] and report["chirp_rate_hz_per_s"] == pytest.approx(1.344932775e12, rel=1e-5)
    assert (
        abs(report["chirp_rate_hz_per_s"] - 1.344932775e12) < 3 * report["chirp_rate_hz_per_s_std"]
    )


@pytest.mark.heavy
def test_bat_calls_lie_on_their_ridges(recordings):
    calls = [
        ("itsfm_cf_fm_500k_float.wav", 4500, 7800, 256, (28e3, 62e3), 500e3),
        ("itsfm_cf_fm_250k.wav", 4150, 4650, 128, (83e3, 100e3), 250e3),
        ("rice_bat.asc", 25, 220, 48, (15e3, 38e3), 1 / 7e-6),
    ]
    y = np.full((3, 3300), np.nan)
    for row, (name, start, stop, *_) in zip(y, calls):
        row[: stop - start] = pps.read(recordings / name, start=start, stop=stop).samples
    fit = pps.estimate(y, 3)
    for row, coeffs, (_, start, stop, width, (low, high), rate) in zip(y, fit.coeffs, calls):
        f, t, power = signal.spectrogram(row[: stop - start], rate, "hann", width, nfft=2048)
        ridge = f[np.argmax(power * ((f > low) & (f < high))[:, None], axis=0)]
        fitted = np.asarray(pps.instantaneous_frequency(coeffs, t * rate, rate))
        assert np.median(np.abs(fitted - ridge)) < 0.5 * rate / width
    assert fit.misfit[0] > 10


@pytest.mark.parametrize(("devices", "method"), [("1", "PLL"), ("3", "HAF")])
def test_the_report_compares_devices_with_the_cpu(devices, method):
    words = [sys.executable, "-m", "ppsjax", "report", method, "--trials", "16"]
    said = subprocess.check_output(
        words, env=os.environ | {"JAX_NUM_CPU_DEVICES": devices}, text=True
    )
    assert f"{devices} × cpu" in said and said.endswith("| 100.0% |\n")


def test_the_report_takes_every_name_that_it_offers(command, monkeypatch):
    monkeypatch.setattr(reporting, "_in_a_process", lambda *_: reporting._Row("–", True))
    said = command("report").stdout
    assert all(f"| {name} |" in said for name in (*examples.NAMES, *examples.SWEEPS))
    assert "| array default |" in command("report", "array-default").stdout


def test_the_report_times_a_whole_sweep(monkeypatch):
    monkeypatch.setattr(reporting, "_turn", threading.Lock())
    row = reporting._measured("A sweep of Viterbi", 300)
    trials, _, rate, _ = row.cells.replace(",", "").split(" | ")
    assert row.is_sound and trials == "300" and float(rate) > 0


def test_a_reader_that_has_had_enough_is_no_error(capsys):
    with pytest.raises(BrokenPipeError), plain_errors():
        raise BrokenPipeError
    assert capsys.readouterr().err == ""
