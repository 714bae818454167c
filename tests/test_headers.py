"""What the lines above a table mean."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_io import GAPPED, Z, lines, same

import ppsjax as pps


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("headers") / "a.txt"

    def read(header, body, **options):
        path.write_text(f"{header}\n{body}", "utf-8")
        return pps.read(path, **options)

    return read


UNITS = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e3, "msec": 1e3, "µs": 1e6, "us": 1e6, "ns": 1e9}
SPELLINGS = ["{} ({})", "{}({})", "{} [{}]", "{}  ( {} )", "{}_{}", "{}/{}", "{} in {}", "{} {}"]


@settings(max_examples=500)
@given(
    clock=st.sampled_from(["t", "Time", "TIME", "Elapsed time", "timestamp", "Sample time"]),
    unit=st.sampled_from(list(UNITS)),
    spelling=st.sampled_from(SPELLINGS),
    signal=st.sampled_from(
        ["x", "CH1", "Channel A", "T1", "elapsed", "pressure * 1.e6", "My data"]
    ),
    signal_unit=st.sampled_from(["", " (V)", " [mV]", "(Pa)", " (m/s)", " (ms)"]),
    separator=st.sampled_from([" ", "   ", "\t", ",", ", ", ";"]),
    mark=st.sampled_from(["", "# ", "% ", "#"]),
    numbered=st.booleans(),
)
def test_a_written_header_is_read_back(
    read, clock, unit, spelling, signal, signal_unit, separator, mark, numbered
):
    headings = ["n", spelling.format(clock, unit), signal + signal_unit][not numbered :]
    rows = ([n, n / 8000 * UNITS[unit], x][not numbered :] for n, x in enumerate(Z.real))
    body = "".join(separator.join(map(str, row)) + "\n" for row in rows)
    with warnings.catch_warnings(action="error"):
        same(read(mark + separator.join(headings), body), Z.real, 8000)


@pytest.mark.parametrize(
    ("header", "form", "samples"),
    [
        ("# time (seconds)     pressure * 1.e6", "{t} {i}", Z.real),
        ("time (s),epoch 1", "{t},{i}", Z.real),
        ("Time (s),T1", "{t},{n}", np.arange(20.0)),
        ("# Time (ms) I (V) Q (V)", "{ms} {i} {q}", Z),
        ("# Time (ms), I, Q", "{ms} {i} {q}", Z),
        ("# Time (ms) Voltage (V)", "{ms},{i}", Z.real),
        ("# Time (ms) Voltage (V)\n# -----", "{ms} {i}", Z.real),
        ("# Voltage (V) Time (ms)", "{i} {ms}", Z.real),
        ("Time Voltage\n(ms) (V)", "{ms} {i}", Z.real),
        ("# Time Voltage\n# [ms] [V]", "{ms} {i}", Z.real),
        ('"Time (ms)" "Channel A"', "{ms} {i}", Z.real),
        ("# Column 1: time (ms)\n# Column 2: voltage (V)", "{ms} {i}", Z.real),
        ("# Integration time (ms): 20\n# time x", "{t} {i}", Z.real),
        ("t (s),time (ms),x", "{t},{ms},{i}", Z.real),
    ],
)
def test_headers(read, header, form, samples):
    with warnings.catch_warnings(action="error"):
        same(read(header, lines(form)), samples, 8000)


@pytest.mark.parametrize("title", ["# My data", "Run 7", "# Signal against time, from the bench"])
@pytest.mark.filterwarnings("ignore:its first column")
def test_a_title_is_no_header(read, title):
    same(read(title, lines("{t} {i}")), Z.real, 8000)


def test_units_do_not_hide_i_and_q(read):
    same(read("# I (V) Q (V)", lines("{i} {q}")), Z)


@pytest.mark.parametrize(
    ("line", "rate"),
    [
        ("Sample rate: 48 000", 48_000),
        ("Sample rate: 48\u202f000 Hz", 48_000),
        ("Sample rate = 1'000'000", 1e6),
        ("fs: 1,000,000 Hz", 1e6),
        ("fs: 1.000.000 Hz", 1e6),
        ("fs: 48,000", 48_000),
        ("fs = 44,1 kHz", 44_100),
        ("fs = 44,100.5 Hz", 44_100.5),
        ("fs = 2.4M", 2.4e6),
        ("fs = 48 [kHz]", 48_000),
        ("Sampling rate: 2.5 Msamples/s", 2.5e6),
        ("Sampling rate: 500 samples per second", 500),
        ("Sample rate,48,kHz", 48_000),
        ("Sample rate in kHz: 48", 48_000),
        ("gain=2 fs=8000 bit depth=16", 8000),
        ("dt = 0.5 (ms)", 2000),
        ("dt [us] = 0,5", 2e6),
        ("SR 44100", 44_100),
        ("Amplifier: SR 560", None),
        ("SR 560 preamplifier", None),
        ("Lock-in,SR830", None),
        ("Heart rate: 60", None),
    ],
)
def test_a_stated_rate(read, line, rate):
    with warnings.catch_warnings(action="error"):
        same(read(f"# {line}", lines("{i}")), Z.real, rate)


@pytest.mark.parametrize("line", ["rate: 60 bpm", "dt = 5 min", "dt = 1/8000", "fs = 48*1000"])
def test_a_rate_that_is_not_understood_is_not_cut_short(read, line):
    with pytest.warns(UserWarning, match="--rate"):
        same(read(f"# {line}", lines("{i}")), Z.real)


@pytest.mark.parametrize("header", ["# Sample rate: 44,100 Hz", "# fs = 44100\n# dt = 1 ms"])
def test_an_ambiguous_rate_is_settled_by_the_times_or_by_the_user(read, header):
    with pytest.raises(pps.ReadError, match="44100.*--rate"):
        read(header, lines("{i}"))
    same(read(header, lines("{i}"), rate=44_100), Z.real, 44_100)
    timed = "".join(f"{n / 44_100},{x}\n" for n, x in enumerate(Z.real))
    same(read(header, timed), Z.real, 44_100)


@pytest.mark.parametrize("header", ["time (10 ms),x", "# time (min) x", "distance,x"])
def test_an_unknown_unit_of_time_is_not_guessed(read, header):
    with pytest.raises(pps.ReadError, match="--rate"):
        read(header, lines("{t},{i}"))


@pytest.mark.parametrize(
    ("header", "form"),
    [("time,signal", "{t},"), ("", "{t};NaN"), ("# Time (s) signal", "{t}"), ("n,x", "{n},OVER")],
)
def test_times_are_not_the_signal(read, header, form):
    with pytest.raises(pps.ReadError, match="no values"):
        read(header, lines(form))


def test_a_damaged_column_of_times_is_named(read):
    with pytest.warns(UserWarning, match="'time' holds no plain numbers"):
        same(read("time,x", lines("{ms} ms,{i}")), Z.real)
    with pytest.raises(pps.ReadError, match="line 2 has 'about 0.0'"):
        read("time,x", "about " + lines("{t},{i}"))


@pytest.mark.parametrize("mark", ["∞", "-∞"])
def test_over_range_is_a_missing_sample(read, mark):
    same(read("Time (s),CH1", lines("{t},{i}", GAPPED).replace("nan", mark)), GAPPED, 8000)
