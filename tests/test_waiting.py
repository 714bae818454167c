"""Compiled code that is kept, and the line that announces a compile."""

import io
import os
import queue
import stat
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import PLAIN, records

import ppsjax as pps
from ppsjax.estimators.calling import padded
from ppsjax.estimators.records import Inputs
from ppsjax.estimators.status import Status
from ppsjax.runtime import cache, compiling, waiting

PROGRAM = """import numpy as np, ppsjax as pps
from ppsjax.runtime import compiling
compile = compiling._compile
compiling._compile = lambda *given: print("traced") or compile(*given)
bound = pps.crb(pps.PolynomialPhase([0.0, 0.1]), pps.GaussianNoise(1.0), 100)  # It calls LAPACK.
print(round(float(bound.amplitude), 6))"""


@compiling.compiled
def doubled(x, label):
    return {"twice": 2 * x, "status": Status(jnp.int32(4)), "label": (label, None)}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PPSJAX_CACHE", str(tmp_path / "kept"))
    compiling._slot_for.cache_clear()
    return tmp_path / "kept"


def afresh(*given):
    compiling._slot_for.cache_clear()
    return doubled(*given)


def test_a_second_process_traces_nothing(tmp_path):
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("PPSJAX_", "XDG_"))}

    def said():
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM],
            env=settings | {"HOME": str(tmp_path)},
            capture_output=True,
            text=True,
            check=True,
        )
        assert "compiling" not in done.stderr, "this is no terminal"
        return done.stdout.split()

    assert said()[-2:] == ["traced", "0.005"] and said() == ["0.005"]
    (home,) = {entry.parent for entry in tmp_path.rglob("*.compiled")}
    assert home.name == "ppsjax" and home.stat().st_mode & 0o077 == 0


def test_code_from_jaxs_own_cache_spoils_no_entry(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "xla")}
    settings |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for name in "abb":
        mine = os.environ | settings | {"PPSJAX_CACHE": str(tmp_path / name)}
        assert b"0.005" in subprocess.check_output([sys.executable, "-c", PROGRAM], env=mine)


def test_a_kept_program_gives_what_a_fresh_one_does(folder, monkeypatch):
    x = np.arange(3.0)
    fresh = afresh(x, "a")
    with monkeypatch.context() as patch:
        patch.setattr(compiling, "_compile", None)
        kept = afresh(x, "a")
    assert jax.tree.structure(kept) == jax.tree.structure(fresh) and kept["label"] == ("a", None)
    assert kept["twice"].tolist() == [0, 2, 4] and not kept["twice"].committed
    assert kept["status"].name == "NO_SIGNAL"


def test_what_comes_next_is_rehearsed_on_zeros_only_while_compiling(folder):
    rehearsals = queue.Queue()
    x = np.arange(3.0)
    assert doubled(x, "a", then=rehearsals.put)["twice"].tolist() == [0, 2, 4]
    blank = rehearsals.get(timeout=60)
    assert blank["twice"].tolist() == [0, 0, 0] and blank["label"] == ("a", None)
    doubled(x, "a", then=rehearsals.put)
    assert rehearsals.empty()
    with pytest.raises(ZeroDivisionError):
        doubled(x, "b", then=lambda _: 1 / 0)


@pytest.mark.parametrize("fault", ["another's", "writable"])
def test_an_entry_that_is_not_the_users_alone_is_never_loaded(folder, monkeypatch, fault):
    cache.store("a", b"code")
    assert cache.load("a") == b"code"
    (entry,) = folder.iterdir()
    if fault == "writable":
        entry.chmod(0o666)
    else:
        found = list(entry.stat())
        found[stat.ST_UID] += 1
        monkeypatch.setattr(os, "fstat", lambda _: os.stat_result(found))
    assert cache.load("a") is None


def test_recordings_of_many_lengths_are_padded_to_few():
    def lengths(records):
        inputs = (Inputs(np.ones((records, n)), None, None, None) for n in range(300, 8000, 7))
        return {padded(one)[0].samples.shape[-1] for one in inputs}

    assert lengths(1) == lengths(4) == {512, 2048, 8192}


@pytest.mark.heavy
def test_padding_changes_no_answer():
    order, y = 3, records([0.1, 0.2, 1e-4, 1e-7], 5, length=530)
    direct, unpadded = (
        pps.estimate(y, order, PLAIN),
        jax.jit(lambda y: pps.estimate(y, order, PLAIN))(y),
    )
    assert direct.ok and direct.extent.tolist() == [0, 530]
    assert np.all(np.abs(direct.coeffs - unpadded.coeffs) < 1e-3 * unpadded.std)
    np.testing.assert_allclose(direct.std, unpadded.std, rtol=0.01)


def test_whatever_changes_the_answer_changes_the_entry(folder):
    x = np.arange(3.0)
    labels = [afresh(x, label)["label"][0] for label in (1, True, 1.0)]
    assert list(map(type, labels)) == [int, bool, float]
    with jax.enable_x64(False):
        assert afresh(x, 1)["twice"].dtype == np.float32
    assert afresh(x[:2], 1)["twice"].shape == (2,) and len(list(folder.iterdir())) == 5


@pytest.mark.parametrize("fault", ["cut", "empty", "full disk", "a file", "shared", "off"])
def test_a_fault_costs_only_a_compile(folder, monkeypatch, fault):
    if fault in ("cut", "empty"):
        afresh(np.ones(2), "a")
        (entry,) = folder.iterdir()
        entry.write_bytes(entry.read_bytes()[: -9 if fault == "cut" else 0])
    elif fault == "full disk":
        monkeypatch.setattr(os, "replace", lambda *_: os.stat("no/room"))
    elif fault == "a file":
        folder.touch()
    elif fault == "shared":
        folder.mkdir()
        folder.chmod(0o777)
    else:
        monkeypatch.setenv("PPSJAX_CACHE", "off")
    assert afresh(np.ones(2), "a")["twice"].tolist() == [2, 2]
    assert len(list(folder.glob("*"))) == (fault in ("cut", "empty"))


def test_the_folder_is_bounded_and_keeps_what_was_used_last(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    data = np.random.default_rng(0).bytes(1000)
    for key in "aba":
        cache.load(key) or cache.store(key, data)
        time.sleep(0.02)
    cache.store("c", data)
    assert [cache.load(key) is not None for key in "abc"] == [True, False, True]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_wait_is_announced_once_and_only_to_a_person(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(waiting, "PATIENCE", 0.5)
    monkeypatch.setattr(waiting, "_wait", None)
    for stage in range(5):
        assert stage > 1 or not screen.getvalue()
        with waiting.announced():
            time.sleep(0.2)
    assert screen.getvalue().count("compiling") == is_terminal
