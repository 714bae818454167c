import json
import subprocess
import sys
import tarfile
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf
import soundfile

import ppsjax as pps

Z = np.round(0.9 * np.exp(2j * np.pi * (0.03 * np.arange(20) + 0.07)), 6)
GAPPED = np.where(np.arange(20) == 5, np.nan, Z.real)


def lines(form, values=Z):
    return "".join(
        form.format(n=n, t=n / 8000, ms=n / 8, i=z.real, q=z.imag, z=z) + "\n"
        for n, z in enumerate(values)
    )


def same(recording, samples, rate=None, atol=1e-12):
    np.testing.assert_allclose(recording.samples, samples, atol=atol, rtol=0)
    assert np.iscomplexobj(recording.samples) == np.iscomplexobj(samples)
    assert recording.sample_rate == pytest.approx(rate)


def write_sigmf(folder, data, datatype, captures=(), **info):
    fields = {"core:datatype": datatype} | {f"core:{k}": v for k, v in info.items()}
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures}))
    data.tofile(folder / "a.sigmf-data")
    return folder / "a.sigmf-data"


@pytest.mark.parametrize("kind", ["f64", "f32", "i32", "i16", "u32", "u16", "i8", "u8"])
@pytest.mark.parametrize("end", ["<", ">"])
@pytest.mark.parametrize("field", "cr")
def test_every_sigmf_datatype(tmp_path, kind, end, field):
    bits, both = int(kind[1:]), np.stack([Z, -Z / 2])
    both = both if field == "c" else both.real
    values = np.ascontiguousarray(both.T).view(float)
    if kind[0] != "f":
        values = np.rint(values * 2 ** (bits - 1) + (kind[0] == "u") * (2**bits - 1) / 2)
    name = field + kind + ("" if bits == 8 else {"<": "_le", ">": "_be"}[end])
    path = write_sigmf(tmp_path, values.astype(f"{end}{kind[0]}{bits // 8}"), name, num_channels=2)
    step = {"f64": 0, "f32": 1e-7}.get(kind, 2.0 ** (1 - bits))
    same(pps.read(path.with_suffix(".sigmf-meta"), channel="all", start=3), both[:, 3:], atol=step)


def test_a_sigmf_archive_written_by_the_reference_library(tmp_path):
    path = write_sigmf(tmp_path, Z.astype("<c8"), "cf32_le")
    meta = sigmf.SigMFFile(
        data_file=path, global_info={"core:datatype": "cf32_le", "core:sample_rate": 2e6}
    )
    meta.add_capture(0, metadata={"core:frequency": 1e9})
    meta.archive(str(tmp_path / "b.sigmf"))
    recording = pps.read(tmp_path / "b.sigmf", start="2us")
    same(recording, Z[4:], 2e6, atol=1e-7)
    assert recording.carrier == 1e9 and tarfile.is_tarfile(tmp_path / "b.sigmf")


def test_a_retuned_or_short_sigmf_capture_is_refused(tmp_path):
    captures = [{"core:sample_start": k, "core:frequency": k + 1.0} for k in (0, 10)]
    path = write_sigmf(tmp_path, Z, "cf64_le", captures)
    assert pps.read(path, start=10).carrier == 11
    with pytest.raises(pps.ReadError, match="retuned at sample 10"):
        pps.read(path)
    with pytest.raises(pps.ReadError, match="truncated"):
        pps.read(write_sigmf(tmp_path, Z[:5], "cf64_le", captures))


@pytest.mark.parametrize(
    ("name", "dtype", "gain", "offset"),
    [
        ("a.cfile", "<f4", 1, 0),
        ("a.CS16", "<i2", 32768, 0),
        ("a.cs8", "i1", 128, 0),
        ("a.cu8", "u1", 128, 127.5),
    ],
)
def test_raw_iq(tmp_path, name, dtype, gain, offset):
    values = Z.view(float) * gain + offset
    (values if gain == 1 else np.rint(values)).astype(dtype).tofile(tmp_path / name)
    same(pps.read(tmp_path / name, rate="2.4M"), Z, 2.4e6, atol=0.75 / gain if gain > 1 else 1e-7)
    (tmp_path / name).rename(tmp_path / "a.bin")
    with pytest.raises(pps.ReadError, match="--format"):
        pps.read(tmp_path / "a.bin")
    same(pps.read(tmp_path / "a.bin", format=name[2:]), Z, atol=0.01)


@pytest.mark.parametrize(
    ("name", "kind", "subtype", "atol"),
    [
        ("a.wav", "WAV", "PCM_U8", 0.012),
        ("a.wav", "WAV", "PCM_24", 2e-7),
        ("a.wav", "WAV", "PCM_32", 1e-9),
        ("a.WAV", "RF64", "DOUBLE", 0),
        ("a.flac", "FLAC", "PCM_16", 5e-5),
    ],
)
def test_audio(tmp_path, name, kind, subtype, atol):
    path = tmp_path / name
    soundfile.write(path, Z.view(float).reshape(-1, 2), 8000, subtype, format=kind)
    same(pps.read(path, iq=True), Z, 8000, atol)
    same(pps.read(path, channel=1, start="0.25ms", stop=9), Z.imag[2:9], 8000, atol)
    with pytest.raises(pps.ReadError, match=r"--iq.*--channel"):
        pps.read(path)
    with pytest.warns(UserWarning, match="8000"):
        assert pps.read(path, iq=True, rate="48k").sample_rate == 48000


def save(path, **variables):
    if path.suffix == ".npz":
        np.savez(path, **variables)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, variables)
    else:
        with h5py.File(path, "w") as file:
            file.update(variables)
    return path


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_containers(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    same(pps.read(save(path, x=Z[:, None], Fs=8000, t=np.arange(20.0), gain=2.0)), Z, 8000)
    with pytest.raises(pps.ReadError, match=r"--variable from x .*, y"):
        pps.read(save(path, x=Z, y=Z.real))
    same(pps.read(path, variable="y"), Z.real)


def test_matlab_v73_and_hdf5_attributes(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["s/x"] = Z.view([("real", float), ("imag", float)])[None]
        file["s/fs"], file["other/fs"] = [[8000.0]], [[1.0]]
        file.create_dataset("note", data=np.arange(30, dtype="u2")).attrs["MATLAB_class"] = (
            np.bytes_("char")
        )
    with open(tmp_path / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    same(pps.read(tmp_path / "a.mat"), Z, 8000)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=Z).attrs["sample_rate"] = 5.0
    same(pps.read(tmp_path / "a.h5"), Z, 5)


def test_npy_is_never_unpickled_and_square_needs_an_axis(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}], object))
    with pytest.raises(pps.ReadError, match="pickled"):
        pps.read(tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", np.outer(Z, np.arange(20)))
    with pytest.raises(pps.ReadError, match="--time-axis"):
        pps.read(tmp_path / "a.npy", channel=1)
    same(pps.read(tmp_path / "a.npy", channel=1, time_axis=0), Z)


TIMED = "time,I,Q\n" + lines("{t},{i},{q}")
TEXTS = {
    "one column": (lines("{i}"), Z.real, None),
    "one row": (",".join(map(str, Z.real)), Z.real, None),
    "time, I and Q": (TIMED, Z, 8000),
    "Q first": ("Imag\tReal\n" + lines("{q}\t{i}"), Z, None),
    "time in ms": ("Time (ms),Voltage\n" + lines("{ms},{i}"), Z.real, 8000),
    "a row of units": ("Time,Channel A\n(ms),(V)\n\n" + lines("{ms},{i}"), Z.real, 8000),
    "unnamed time": (lines("{t:.6e} {i}"), Z.real, 8000),
    "numpy header": ("# t re im\n" + lines("{t} {i} {q}"), Z, 8000),
    "pandas index": (",0\n" + lines("{n},{i}"), Z.real, None),
    "python complex": (lines(" {z}"), Z, None),
    "matlab complex": (lines("{i}{q:+}i"), Z, None),
    "matlab display": (lines("  {i} {q:+}i").replace(" +", " + "), Z, None),
    "decimal commas": (TIMED.replace(",", ";").replace(".", ","), Z, 8000),
    "commas and spaces": (("I Q\n" + lines("{i} {q}")).replace(".", ","), Z, None),
    "title and comments": ("Run 3, bench 2\n\n% note\n" + TIMED.upper() + "# end\n\n", Z, 8000),
    "empty rows": (TIMED.replace("\n0.001,", "\n\n,,\n0.001,") + ",,\n", Z, 8000),
    "quotes and end commas": ('"I","Q",\n' + lines('"{i}","{q}",'), Z, None),
    "a column of words": ("I,Q,note\n" + lines("{i},{q},fine"), Z, None),
    "dashes for units": ("I,Q\n-,-\n" + lines("{i},{q}").replace("\n", "\n  \n", 1), Z, None),
    "settings above": ("rate,8000\ngain,2.5\n" + "I,Q\n" + lines("{i},{q}"), Z, 8000),
    "a spreadsheet error": (lines("{i}", GAPPED).replace("nan", "#DIV/0!"), GAPPED, None),
    "an empty cell": ("t,x\n" + lines("{t},{i}", GAPPED).replace("nan", ""), GAPPED, 8000),
    "an empty quoted cell": (lines("{i}", GAPPED).replace("nan", '""'), GAPPED, None),
    "empty cells, no time": (
        "i,q\n" + lines("{i},{i}", GAPPED).replace("nan", ""),
        GAPPED * (1 + 1j),
        None,
    ),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")],
)
def test_text(tmp_path, name, encoding, newline):
    text, samples, rate = TEXTS[name]
    (tmp_path / "a.csv").write_text(text, encoding, newline=newline)
    same(pps.read(tmp_path / "a.csv"), samples, rate)


@pytest.mark.parametrize(
    ("text", "word"),
    [
        (lines("{i:.3f}").replace(".", ","), "--decimal"),
        (lines("{i},{q}"), "--iq"),
        (TIMED.replace("0.001,", "0.00106,"), "evenly"),
        (TIMED + "0.0025,0.3", "line 22"),
        (lines("{i}") + "oops\n0.1\n", "line 21"),
        ("time (min),x\n" + lines("{t},{i}"), "--rate"),
        ("x\n(0.25)\n" + lines("{i}"), "line 2"),
        ("x\nabout 0.25\n" + lines("{i}"), "line 2"),
        ("I,Q\n" + lines("{i},"), "'q' holds no numbers"),
        ("a title\n", "no rows"),
    ],
)
def test_ambiguous_or_broken_text_names_the_cause(tmp_path, text, word):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(pps.ReadError, match=word):
        pps.read(tmp_path / "a.csv")


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "h5", "wav", "flac", "cf32"])
def test_missing_empty_and_truncated_files_get_one_line(tmp_path, suffix):
    path, y = tmp_path / f"a.{suffix}", np.random.default_rng(0).uniform(-1, 1, 9000)

    def refused():
        with pytest.raises(pps.ReadError, match=path.name) as error:
            pps.read(path)
        assert "\n" not in str(error.value)

    refused()
    path.touch()
    refused()
    writers = {"npy": lambda: np.save(path, y), "cf32": lambda: y.tofile(path)}
    writers |= dict.fromkeys(["wav", "flac"], lambda: soundfile.write(path, y, 8000))
    writers.get(suffix, lambda: save(path, y=y))()
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 1])
    if suffix in ("wav", "cf32"):  # What is left of a stream of samples is still of use.
        with pytest.warns(UserWarning, match="truncated"):
            assert 4400 < len(pps.read(path).samples) <= 4500
    else:
        refused()


@pytest.mark.parametrize("name", ["a.cf32", "a.wav", "a.sigmf-data"])
def test_a_part_of_a_huge_file_takes_little_memory(tmp_path, name):
    path, size = tmp_path / name, 10 * 2**30
    write_sigmf(tmp_path, Z, "cf32_le")
    if name == "a.wav":
        soundfile.write(path, np.zeros(4), 8000, "PCM_16", format="RF64")
        header = bytearray(path.read_bytes()[:-8])
        header[20:44] = np.array([len(header) + size - 8, size, size // 2], "<u8").tobytes()
        path.write_bytes(header)
        size += len(header)
    with open(path, "ab") as file:
        file.truncate(size)  # A sparse file.
    tracemalloc.start()
    recording = pps.read(path, start="1G", stop=10**9 + 4096)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert recording.samples.shape == (4096,) and peak < 2**20
    with pytest.raises(pps.ReadError, match=r"limit is 16,777,216.*--start"):
        pps.read(path)


@pytest.mark.parametrize(
    ("flags", "word"),
    [
        ({"start": "1ms"}, "--rate"),
        ({"stop": 21}, "20"),
        ({"start": -1}, "--start"),
        ({"rate": "2.4m"}, "--rate"),
        ({"channel": 1}, "--channel"),
    ],
)
def test_bad_flags(tmp_path, flags, word):
    np.save(tmp_path / "a.npy", Z)
    with pytest.raises(pps.ReadError, match=word):
        pps.read(tmp_path / "a.npy", **flags)


def test_reading_and_help_do_not_import_jax():
    program = "import sys, ppsjax, ppsjax.cli.main; ppsjax.read; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_libraries_for_files_are_imported_only_to_read_one():
    libraries = {"charset_normalizer", "pandas", "sigmf"}
    program = (
        f"import sys, ppsjax.cli.main; ppsjax.read; assert not {libraries} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_public_format_samples(recordings):
    logo = pps.read(recordings / "sigmf_logo.sigmf-meta", channel="all")
    same(logo, sigmf.fromfile(recordings / "sigmf_logo.sigmf-meta").read_samples().T, 48000)
    assert pps.read(recordings / "sample.sigmf-data").samples.shape == (16,)
    with pytest.raises(pps.ReadError, match="--variable"):
        pps.read(recordings / "mat73_testfile1.mat")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_range_of_one_array_among_several_in_an_archive(tmp_path, save):
    y = np.exp(0.3j * np.arange(5000))
    save(tmp_path / "a.npz", iq=y, fs=48_000, other=np.zeros(9000))
    found = pps.read(tmp_path / "a.npz", variable="iq", start=480, stop=2000)
    np.testing.assert_array_equal(found.samples, y[480:2000])
