"""What the commands write, and what they must leave alone. The search is replaced by one that
reports two events in each recording, so that it can be stopped at a chosen place."""

import json
import os
import shutil
import signal
import struct
from pathlib import Path

import crowsetta
import numpy as np
import pytest
import sigmf
import soundfile

import ppsjax as pps
from ppsjax.events import finding
from ppsjax.io.writing import Writer

FIXTURES = Path(__file__).parent / "fixtures"
RATE, LENGTH, STARTS = 250_000, 50_000, (10_000, 30_000)


@pytest.fixture
def find(command, monkeypatch):
    def run(*words, stop_at=None, by=signal.SIGINT):
        found = []

        def each_event(source, band, order, echoes, advance):
            hertz = np.linspace(*(band or (30e3, 50e3)), 1000)
            for start in STARTS:
                if len(found) == stop_at:
                    signal.raise_signal(by)
                found.append(start)
                yield pps.Event(
                    source.name, start, start + 1000, source.rate, hertz, 9.0, 1, 2, True, None
                )

        monkeypatch.setattr(finding, "each_event", each_event)
        return command("find", *words)

    return run


def record(name, channels=1, rate=RATE, subtype="PCM_16"):
    Path(name).parent.mkdir(exist_ok=True)
    soundfile.write(name, np.zeros((LENGTH, channels)), rate, subtype)
    return name


def record_sigmf(stem="a", data=None, channels=1):
    np.zeros(LENGTH * channels, "<f4").tofile(data or f"{stem}.sigmf-data")
    fields = {
        "datatype": "rf32_le",
        "version": "1.2.0",
        "sample_rate": RATE,
        "num_channels": channels,
    }
    fields |= {"dataset": Path(data).name} if data else {}
    meta = {"global": {f"core:{key}": value for key, value in fields.items()}}
    path = Path(f"{stem}.sigmf-meta")
    path.write_text(json.dumps(meta | {"captures": [{"core:sample_start": 0}], "annotations": []}))
    return path


def raven(name):
    return crowsetta.formats.bbox.Raven.from_file(name).df


def notes(name):
    stored = sigmf.SigMFFile(json.loads(Path(name).read_text()))
    stored.validate()
    return stored.get_annotations()


def test_the_writer_changes_a_target_only_when_the_content_is_whole(scratch):
    target, link = scratch / "kept", scratch / "link"
    target.write_bytes(b"old")
    target.chmod(0o640)
    link.symlink_to(target)
    with pytest.raises(ZeroDivisionError), Writer().open(link) as file:
        file.write(b"half")
        assert not os.fstat(file.fileno()).st_mode & 0o007
        raise ZeroDivisionError
    assert target.read_bytes() == b"old" and sorted(os.listdir()) == ["kept", "link"]
    Writer().write(link, b"new")
    assert link.is_symlink() and target.read_bytes() == b"new"
    assert target.stat().st_mode & 0o777 == 0o640


def test_the_writer_feeds_a_pipe_and_leaves_it_a_pipe(scratch):
    os.mkfifo("pipe")
    end = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    Writer().write(Path("pipe"), b"new")
    assert os.read(end, 9) == b"new" and Path("pipe").is_fifo()
    os.close(end)


@pytest.mark.parametrize(
    "words",
    [
        "image a.npy --coherence b.npy --out b.npy",
        "image a.npy --weights b.npy --out same-as-b.npy",
        "track a.npy --amplitude b.npy --out b.npy",
        "estimate a.npy --order 1 --plot a.npy",
        "decompose c.sigmf-meta --out c.wav",
        "find c.sigmf-meta --plot c.wav",
        "find c.sigmf-meta --to sigmf --out c.wav",
    ],
)
def test_no_command_replaces_an_input(command, scratch, words):
    for name in ("a.npy", "b.npy"):
        np.save(name, np.ones((8, 8)))
    os.link("b.npy", "same-as-b.npy")
    record_sigmf("c", "c.wav")
    before = {path: path.read_bytes() for path in scratch.iterdir()}
    result = command(*words.split())
    assert result.exit_code == 1 and "one of the inputs" in result.stderr
    assert before == {path: path.read_bytes() for path in scratch.iterdir()}


def test_a_sweep_refuses_a_folder_that_holds_other_results(command, scratch):
    (scratch / "results.png").write_bytes(b"mine")
    assert command("sweep", "quickstart", "--out", ".").exit_code == 1
    assert os.listdir() == ["results.png"]


@pytest.mark.parametrize("out", ["a.csv", "a.jsonl", "a.selections.txt"])
def test_a_failed_run_leaves_the_earlier_table(find, out):
    assert find(record("a.wav"), record("b.wav"), "--out", out).exit_code == 0
    before = Path(out).read_text()
    assert find("mistyped.wav", "--out", out).exit_code == 1
    assert find("a.wav", "--band", "1M:2M:3M", "--out", out).exit_code == 1
    assert not list(Path().glob("*.partial"))
    result = find("a.wav", "mistyped.wav", "--out", out)
    assert Path(out).read_text() == before and f"{out}.1.partial" in result.stderr


@pytest.mark.parametrize("by", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("kind", ["csv", "raven", "audacity", "sigmf"])
def test_a_stopped_run_keeps_its_events_and_can_be_run_again(find, kind, by):
    os.mkdir("out")
    words = (record("in/a.wav"), record("in/b.wav"), "--to", kind, "--out", "out")
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell may ignore it.
    result = find(*words, stop_at=3, by=by)
    signal.signal(signal.SIGINT, earlier)
    (draft,) = Path("out").glob("b.*")
    assert result.exit_code != 0 and draft.name in result.stderr
    assert draft.read_text().count("True" if kind == "csv" else "chirp") == 1
    assert find(*words).exit_code == 0
    assert len(list(Path("out").iterdir())) == 3


@pytest.mark.parametrize(
    "stored", sorted(FIXTURES.glob("labels-*/*")), ids=lambda p: f"{p.parent.name}/{p.name}"
)
def test_the_tables_of_each_release_are_known_as_our_own(find, stored):
    shutil.copy(stored, stored.name)
    assert find(record("a.wav"), "--out", stored.name).exit_code == 0
    assert Path(stored.name).read_text().count("True" if stored.suffix == ".csv" else "chirp") == 2


def test_stored_tracks_are_known_as_our_own(find):
    shutil.copy(FIXTURES / "tracks-0.3.csv", "tracks.csv")
    assert find(record("a.wav"), "--tracks", "tracks.csv").exit_code == 0
    assert Path("tracks.csv.1.earlier").read_bytes() == (FIXTURES / "tracks-0.3.csv").read_bytes()


@pytest.mark.parametrize("out", ["a.selections.txt", "a.labels.txt"])
def test_edited_labels_are_refused_and_other_labels_are_set_aside(find, out):
    find(record("a.wav"), "--out", out)
    before = Path(out).read_text()
    assert f"{out}.1.earlier" in find(record("b.wav", rate=200_000), "--out", out).stderr
    assert Path(f"{out}.1.earlier").read_text() == before
    Path(out).write_text(edited := before.replace("chirp", "Myotis", 1))
    assert find("a.wav", "--out", out).exit_code == 1 and Path(out).read_text() == edited


@pytest.mark.parametrize("flag", ["--out a.csv", "--out a.jsonl", "--tracks a.csv"])
def test_an_edited_table_is_set_aside(find, flag):
    find(record("a.wav"), *flag.split())
    table = Path(flag.split()[1])
    find("a.wav", *flag.split())
    assert not list(Path().glob("*.earlier"))
    table.write_text(edited := table.read_text().replace("a.wav", "checked"))
    assert f"{table}.1.earlier" in find("a.wav", *flag.split()).stderr
    assert Path(f"{table}.1.earlier").read_text() == edited


def test_a_microsecond_event_prints_its_start_and_length(find):
    said = find(record("a.wav"), "--rate", "8G").stdout
    assert said.splitlines()[1].split()[:2] == ["0.000001250", "0.000125"]


def test_odd_file_names_stay_whole(find):
    find("./" + record("-12dB.wav"), "--out", "a.selections.txt")
    assert set(raven("a.selections.txt")["Begin File"]) == {"-12dB.wav"}
    find(record('a;=1+"1".wav'), "--out", "a.csv")
    assert Path("a.csv").read_text().splitlines()[1].startswith('"a;=1+""1"".wav",')


def test_a_name_that_is_not_utf_8_is_read_printed_and_drawn(command):
    os.rename(record("b.wav"), latin := os.fsdecode(b"caf\xe9.wav"))
    result = command("find", latin, "--plot", "a.png")
    assert b"caf\xe9.wav: 0 events" in result.stdout_bytes and Path("a.png").stat().st_size


def test_new_metadata_names_only_a_dataset_in_another_format(find):
    find(record_sigmf("a"), "--out", "copy.sigmf-meta")
    find(record_sigmf("b", "b.bin"), "--out", "other.sigmf-meta")
    copy, other = (json.loads(Path(f"{x}.sigmf-meta").read_text()) for x in ("copy", "other"))
    assert "core:dataset" not in copy["global"] and copy["global"]["core:metadata_only"]
    assert other["global"]["core:dataset"] == "b.bin"


def test_raven_gets_the_channel_the_file_and_no_negative_frequency(find):
    files = (record("x/a.wav", 2), record("y/a.wav", 2))
    find(*files, "--channel", 1, "--band", "0:9k", "--out", "a.selections.txt")
    table, seconds = raven("a.selections.txt"), np.array(STARTS) / RATE
    assert set(table["Channel"]) == {2} and set(table["low_freq_hz"]) == {0}
    assert list(table["Begin Path"]) == [
        str(Path(file).absolute()) for file in files for _ in STARTS
    ]
    np.testing.assert_allclose(table["File Offset (s)"], np.tile(seconds, 2))
    np.testing.assert_allclose(table["begin_time_s"], np.r_[seconds, seconds + LENGTH / RATE])


def test_labels_of_a_slowed_recording_lie_where_an_editor_shows_them(find):
    path = Path(record("a.wav", rate=RATE // 10))
    body = path.read_bytes()[8:] + b"guan" + struct.pack("<I", 6) + b"TE: 10"
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    find(path, "--out", "a.selections.txt")
    box = raven("a.selections.txt").iloc[0]
    assert (box.begin_time_s, box.low_freq_hz) == pytest.approx((0.4, 3000))
    assert float(find(path, "--to", "audacity").stdout.split()[0]) == 0.4
    assert json.loads(find(path, "--json").stdout.splitlines()[0])["start_s"] == 0.04


def test_recordings_of_one_stem_get_their_own_labels(find):
    os.mkdir("out")
    for name in (record("in/a.wav"), record("in/a.flac"), record("in/b.wav")):
        assert find(name, "--to", "audacity", "--out", "out").exit_code == 0
    assert find("in", "--to", "audacity", "--out", "out").exit_code == 0
    assert sorted(os.listdir("out")) == [f"{n}.labels.txt" for n in ("a.flac", "a.wav", "b")]


@pytest.mark.parametrize(
    ("name", "flags", "datatype", "channels"),
    [
        ("a.wav", "--channel 1", "ri16_le", 2),
        ("a.wav", "--iq", "ci16_le", 1),
        ("a.cu8", "--rate 250k", "cu8", 1),
        ("a.bin", "--rate 250k --format ri32_be", "ri32_be", 1),
        ("a.npy", "--rate 250k", "cf64_le", 1),
    ],
)
def test_new_metadata_says_what_the_recording_holds(find, name, flags, datatype, channels):
    record("a.wav", 2)
    np.save("a.npy", np.zeros(LENGTH, complex))
    for raw in ("a.cu8", "a.bin"):
        Path(raw).write_bytes(bytes(4 * LENGTH))
    fields = json.loads(find(name, *flags.split(), "--to", "sigmf").stdout)["global"]
    assert (fields["core:datatype"], fields["core:num_channels"]) == (datatype, channels)


def test_each_band_and_channel_keeps_its_annotations(find):
    meta = record_sigmf(channels=2)
    meta.chmod(0o600)
    counts = []
    for band, channel in [("20k:40k", 0), ("60k:90k", 0), ("20k:40k", 1), ("10k:45k", 0)]:
        assert find(meta, "--band", band, "--channel", channel, "--out", meta).exit_code == 0
        counts.append(len(notes(meta)))
    assert counts == [2, 4, 6, 6] and meta.stat().st_mode & 0o777 == 0o600
    result = find(record_sigmf("b"), "--out", meta)
    assert "another recording" in result.stderr and len(notes(meta)) == 6


@pytest.mark.parametrize("data", ["in/samples.bin", "in/samples.f32"])
def test_a_folder_holds_a_recording_whose_samples_have_another_name(find, data):
    os.mkdir("in")
    meta = record_sigmf("in/a", data)
    rows = map(json.loads, find("in", "--json").stdout.splitlines())
    assert [row["file"] for row in rows] == [str(meta)] * 2
