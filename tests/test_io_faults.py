"""Files that are unfinished, cut, gapped, packed or oddly labelled."""

import io
import struct
import tarfile
import time
import tracemalloc
import warnings
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import sigmf
import soundfile
from test_io import Z, lines, same, save, write_sigmf

import ppsjax as pps

HOLED = np.where(np.arange(20) == 5, np.nan, Z)


def capture(start, **fields):
    return {"core:sample_start": start} | {f"core:{key}": value for key, value in fields.items()}


@pytest.mark.parametrize(
    "captures",
    [
        [capture(0, global_index=100), capture(8, global_index=111)],
        [capture(0), capture(8, global_index=11)],
        [
            capture(0, datetime="2024-01-01T23:59:59.995Z"),
            capture(4, datetime="2024-01-01T23:59:59.999Z"),
            capture(8, datetime="2024-01-02T00:00:00.006Z"),
        ],
        [capture(2, global_index=102), capture(8, global_index=111)],
        [
            capture(3, datetime="2024-01-01T00:00:00.003Z"),
            capture(8, datetime="2024-01-01T00:00:00.011Z"),
        ],
    ],
)
def test_lost_samples_become_nan(tmp_path, captures):
    path = write_sigmf(tmp_path, Z, "cf64_le", captures, sample_rate=1000)
    filled = np.r_[Z[:8], [np.nan] * 3, Z[8:]]
    same(pps.read(path), filled, 1000)
    same(pps.read(path, start=9, stop=15), filled[9:15], 1000)


@pytest.mark.parametrize("name", ["a.sigmf", "a.sigmf.zip"])
def test_an_archive_of_samples_in_another_format(tmp_path, name):
    soundfile.write(tmp_path / "a.wav", Z.real / 2, 8000, "PCM_16")
    sigmf.fromfile(tmp_path / "a.wav").archive(tmp_path / name)
    same(pps.read(tmp_path / name), soundfile.read(tmp_path / "a.wav")[0], 8000)


def test_a_gap_too_long_to_fill_and_a_retuning_are_named(tmp_path):
    stamps = [capture(8 * k, datetime=f"202{k}-01-01T00:00:00.000Z") for k in (0, 1)]
    path = write_sigmf(tmp_path, Z, "cf64_le", stamps, sample_rate=1000)
    with pytest.raises(pps.ReadError, match="gap.*at sample 8"):
        pps.read(path)
    same(pps.read(path, start=8), Z[8:], 1000)
    tunings = [
        capture(0, frequency=1),
        capture(3),
        capture(6, frequency=1),
        capture(9, frequency=2),
    ]
    path = write_sigmf(tmp_path, Z, "cf64_le", tunings)
    assert pps.read(path, start=4, stop=9).carrier == 1
    with pytest.raises(pps.ReadError, match="retuned at sample 9"):
        pps.read(path)


@pytest.mark.parametrize("packing", ["gz", "xz", "zip"])
def test_compressed_sigmf_archives(tmp_path, packing):
    data = write_sigmf(tmp_path, Z, "cf64_le", sample_rate=5)
    path = tmp_path / f"b.sigmf.{packing}"
    zipped = packing == "zip"
    with zipfile.ZipFile(path, "w") if zipped else tarfile.open(path, f"w:{packing}") as archive:
        for file in (data, data.with_suffix(".sigmf-meta")):
            (archive.write if zipped else archive.add)(file, f"b/{file.name}")
    same(pps.read(path, start=2), Z[2:], 5)


def wav_bytes(subtype="FLOAT"):
    file = io.BytesIO()
    soundfile.write(file, Z.real, 38400, subtype, format="WAV")
    return bytearray(file.getvalue())


@pytest.mark.parametrize("text", [b"TE: 10", b"Samplerate: 384000\nTE: 10", b"Samplerate: 384000"])
def test_time_expansion(tmp_path, text):
    data = wav_bytes() + b"guan" + struct.pack("<I", len(text)) + text
    data[4:8] = struct.pack("<I", len(data) - 8)
    (tmp_path / "a.wav").write_bytes(data)
    same(pps.read(tmp_path / "a.wav"), Z.real, 384000, 1e-7)


@pytest.mark.parametrize("counted", [0, 12])
@pytest.mark.parametrize("subtype", ["PCM_24", "FLOAT"])
def test_an_unfinished_wav_gives_all_its_samples(tmp_path, counted, subtype):
    data = wav_bytes(subtype)
    at = data.index(b"data") + 4
    data[at : at + 4] = struct.pack("<I", counted)
    (tmp_path / "a.wav").write_bytes(data)
    with pytest.warns(UserWarning, match="unfinished"):
        same(pps.read(tmp_path / "a.wav"), Z.real, 38400, 1e-6)


@pytest.mark.parametrize("suffix", ["wav", "aiff", "au", "f32"])
def test_a_cut_file_gives_its_intact_range(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    if suffix == "f32":
        Z.real.astype("<f4").tofile(path)
    else:
        soundfile.write(path, Z.real, 8000, "FLOAT")
    path.write_bytes(path.read_bytes()[:-18])
    with warnings.catch_warnings(action="error"):
        same(pps.read(path, stop=15, rate=8000), Z.real[:15], 8000, 1e-7)
    with pytest.warns(UserWarning, match="truncated after 15"):
        same(pps.read(path, rate=8000), Z.real[:15], 8000, 1e-7)


@pytest.mark.parametrize("suffix", ["caf", "ogg", "mp3"])
def test_other_audio_and_the_warning_of_loss(tmp_path, suffix):
    tone = 0.5 * np.cos(0.3 * np.arange(8000))
    soundfile.write(tmp_path / f"a.{suffix}", tone, 16000)
    with warnings.catch_warnings(record=True, action="always") as caught:
        same(pps.read(tmp_path / f"a.{suffix}", start=2000, stop=3000), tone[2000:3000], 16000, 0.1)
    assert ["lossy" in str(w.message) for w in caught] == [True] * (suffix != "caf")


def test_bladerf_gqrx_and_foreign_names(tmp_path):
    np.rint(Z.view(float) * 2048).astype("<i2").tofile(tmp_path / "a.sc16q11")
    same(pps.read(tmp_path / "a.sc16q11"), Z, atol=1 / 2048)
    path = tmp_path / "gqrx_20240101_120000_433920000_1800000_fc.raw"
    Z.astype("<c8").tofile(path)
    same(pps.read(path), Z, 1.8e6, 1e-7)
    assert pps.read(path).carrier == 433.92e6
    with pytest.raises(pps.ReadError, match="TDMS.*npTDMS"):
        pps.read(path.rename(tmp_path / "a.tdms"))


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
@pytest.mark.parametrize("names", [("I", "Q"), ("rx_real", "rx_imag")])
def test_i_and_q_are_one_signal(tmp_path, suffix, names):
    path = save(tmp_path / f"a.{suffix}", fs=8000, **dict(zip(names, (Z.real, Z.imag))))
    same(pps.read(path), Z, 8000)
    same(pps.read(path, variable=names[1]), Z.imag, 8000)


def test_cells_and_struct_arrays_are_listed_and_can_be_chosen(tmp_path):
    cell, structs = np.empty(2, object), np.empty(2, [("x", object), ("fs", object)])
    cell[0], cell[1], structs[0], structs[1] = Z, 2 * Z, (3 * Z, 10.0), (4 * Z, 20.0)
    path = save(tmp_path / "a.mat", pulses=cell, runs=structs, window=np.hanning(20))
    with pytest.raises(pps.ReadError, match=r"pulses\{2\}.*runs\(2\)\.x.*window"):
        pps.read(path)
    same(pps.read(path, variable="pulses{2}", rate=1), 2 * Z, 1)
    same(pps.read(path, variable="runs(2).x"), 4 * Z, 20)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["#refs#/a"], file["window"] = Z.real[None], np.hanning(20)[None]
        cells = file.create_dataset("pulses", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
        cells.attrs["MATLAB_class"] = np.bytes_("cell")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    same(pps.read(path, variable="pulses{1}"), Z.real)


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
def test_each_matlab_version_lists_what_it_holds(tmp_path, options):
    variables = {"a_rather_long_name": Z, "fs": 8000.0, "note": "twenty letters or so, of text"}
    scipy.io.savemat(
        tmp_path / "a.mat",
        variables | ({} if "format" in options else {"m": Z.real > 0}),
        **options,
    )
    same(pps.read(tmp_path / "a.mat"), Z, 8000)


SYSTEM_TIMES = struct.pack("<8H", 2024, 1, 1, 1, 12, 0, 0, 0) * 2
CONSOLE = '<?xml version="1.0"?><SDR-XML-Root><Definition RadioCenterFreq="5800000000"/>'


@pytest.mark.parametrize(
    ("chunk", "carrier"),
    [
        (SYSTEM_TIMES + struct.pack("<I", 433_920_000) + bytes(128), 433.92e6),
        (SYSTEM_TIMES + bytes(132), None),
        (CONSOLE.encode("utf-16-le"), 5.8e9),
        (CONSOLE.encode().ljust(100), 5.8e9),
    ],
)
def test_a_radios_wav_is_i_and_q_at_its_centre_frequency(tmp_path, chunk, carrier):
    path = tmp_path / "a.wav"
    soundfile.write(path, Z.view(float).reshape(-1, 2), 8000, "DOUBLE")
    head, samples = path.read_bytes()[8:].split(b"data", 1)
    body = head + b"auxi" + struct.pack("<I", len(chunk)) + chunk + b"data" + samples
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    same(pps.read(path), Z, 8000)
    assert pps.read(path).carrier == carrier
    same(pps.read(path, channel=1), Z.imag, 8000)


def test_octaves_text_format(tmp_path):
    head = "# Created by Octave 8.1\n# name: x\n# type: complex matrix\n# rows: 20\n# columns: 1\n"
    rate = "\n\n# name: fs\n# type: scalar\n8000\n"
    (tmp_path / "a.mat").write_text(head + lines(" ({i},{q})") + rate)
    same(pps.read(tmp_path / "a.mat"), Z, 8000)
    (tmp_path / "a.mat").write_bytes(b"Octave-1-L" + bytes(200))
    with pytest.raises(pps.ReadError, match="save -v7"):
        pps.read(tmp_path / "a.mat")


def peak_memory(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_packed_array_is_sized_from_its_header(tmp_path, suffix):
    path, zeros = tmp_path / f"a.{suffix}", np.zeros(2**25, np.int16)
    if suffix == "npz":
        np.savez_compressed(path, x=zeros)
    else:
        scipy.io.savemat(path, {"x": zeros}, do_compression=True)

    def refused():
        with pytest.raises(pps.ReadError, match="limit is"):
            pps.read(path)

    refused()  # The reader's libraries are imported on first use.
    assert peak_memory(refused) < 2**20
    assert pps.read(path, start=5, stop=9).samples.shape == (4,)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(3, 20), (20, 3), (1, 20, 3), (60, 1)])
def test_a_part_of_a_packed_matrix(tmp_path, order, shape):
    matrix = np.arange(60.0).reshape(shape).copy(order)
    np.savez_compressed(tmp_path / "a.npz", x=matrix)
    np.save(tmp_path / "a.npy", matrix)
    packed, plain = (pps.read(tmp_path / n, channel="all", start=4) for n in ("a.npz", "a.npy"))
    same(packed, plain.samples)


def without_row_five(text):
    rows = text.splitlines(keepends=True)
    return "".join(rows[:5] + rows[6:])


@pytest.mark.parametrize(
    ("header", "form", "rate"),
    [
        ("timestamp,I,Q", "2024-01-01 12:00:00.{n:03},{i},{q}", 1000),
        ("when,I,Q", "2024-01-01T12:00:00.{n:03}+02:00,{i},{q}", 1000),
        ("date;clock;I;Q", "31.01.2024;12:00:{n:02};{i};{q}", 1),
        ("time I Q", "2024-01-01 12:00:00.{n:03} {i} {q}", 1000),
        ("timestamp,I,Q", "17000000000{n:02},{i},{q}", 1000),
        ("timestamp,I,Q", "17000000000000{n:02},{i},{q}", 1e6),
        ("time,I,Q", "{t},{i},{q}", 8000),
        ("n,I,Q", "{n},{i},{q}", None),
    ],
)
def test_a_missing_row_is_a_gap(tmp_path, header, form, rate):
    (tmp_path / "a.csv").write_text(f"{header}\n{without_row_five(lines(form))}")
    with pytest.warns(UserWarning, match="missing rows"):
        same(pps.read(tmp_path / "a.csv"), HOLED, rate)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("x-axis,1\nsecond,Volt", "{t},{i}"),
        ("X (ms),Y", "{ms},{i}"),
        ("Elapsed time (ms),Y", "{ms},{i}"),
        ("Y,time_ms", "{i},{ms}"),
        ("# Sample rate: 8 kHz", "{i}"),
        ("fs = 8000\nY", "{i}"),
        ("Sampling rate (kHz),8\nn,Y", "{n},{i}"),
        ("Sample Interval,1.25e-4\nn,Y", "{n},{i}"),
        ("% dt = 125 us", "{i}"),
        ("X,CH1,Start,Increment,\nSequence,Volt,-1e-3,1.25e-4", "{n},{i},"),
    ],
)
def test_the_rate_is_found_wherever_it_is_stated(tmp_path, header, form):
    (tmp_path / "a.csv").write_text(f"{header}\n{lines(form)}")
    same(pps.read(tmp_path / "a.csv"), Z.real, 8000)


@pytest.mark.parametrize("style", ["plain", "european", "dates", "gaps"])
def test_a_long_table_is_read_quickly_in_little_memory(tmp_path, style):
    path, n = tmp_path / "a.csv", np.arange(100_000)
    z = np.round(np.exp(0.01j * n), 6)
    z[70_000] = np.nan if style == "gaps" else 1
    time_column = pd.Timestamp("2024") + pd.to_timedelta(n, "ms") if style == "dates" else n / 1e3
    options = {"sep": ";", "decimal": ","} if style == "european" else {}
    table = pd.DataFrame({"time": time_column, "I": z.real, "Q": z.imag})
    table.to_csv(path, index=False, **options)
    same(pps.read(path), z, 1000)
    begun = time.process_time()
    pps.read(path)
    assert time.process_time() - begun < 0.6  # Cell by cell it takes several seconds.
    assert peak_memory(lambda: pps.read(path)) < 5 * path.stat().st_size


def test_a_fault_deep_in_a_long_table_is_still_named(tmp_path):
    rows = [f"{k / 1000},{np.sin(k):.5f}" for k in range(5000)]
    rows[4000] = "4.0,oops"
    (tmp_path / "a.csv").write_text("t,x\n" + "\n".join(rows))
    with pytest.raises(pps.ReadError, match="line 4002"):
        pps.read(tmp_path / "a.csv")
