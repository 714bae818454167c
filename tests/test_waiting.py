"""Compiled code that is kept, and the line that announces a compile."""

import gc
import io
import os
import pickle
import queue
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ppsjax.estimators.status import Status
from ppsjax.runtime import cache, compiling, waiting
from ppsjax.runtime.tracing import uncollected

PROGRAM = """import numpy as np, pickle, ppsjax as pps
from ppsjax.runtime import compiling
lowered = compiling.lowered
compiling.lowered = lambda *given: print("traced") or lowered(*given)
pickle.loads = pickle.load = pickle.Unpickler = None
bound = pps.crb(pps.PolynomialPhase([0.0, 0.1]), pps.GaussianNoise(1.0), 100)  # It calls LAPACK.
print(round(float(bound.amplitude), 6))"""


@compiling.compiled
def doubled(x, label):
    return {"twice": 2 * x, "status": Status(jnp.int32(4)), "label": (label, None)}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PPSJAX_CACHE", str(tmp_path / "kept"))
    monkeypatch.setattr(compiling, "_programs", {})
    return tmp_path / "kept"


def afresh(*given):
    compiling._programs.clear()
    return doubled(*given)


def test_a_second_process_neither_traces_nor_unpickles(tmp_path):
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
    program = PROGRAM.replace("pickle.loads = pickle.load = pickle.Unpickler = None", "")
    for name in "abb":
        mine = os.environ | settings | {"PPSJAX_CACHE": str(tmp_path / name)}
        assert b"0.005" in subprocess.check_output([sys.executable, "-c", program], env=mine)


def test_a_kept_program_gives_what_a_fresh_one_does(folder, monkeypatch):
    x = np.arange(3.0)
    fresh = afresh(x, "a")
    with monkeypatch.context() as patch:
        patch.setattr(compiling, "lowered", None)
        patch.setattr(pickle, "loads", None)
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
    assert doubled(x, "b", then=lambda _: 1 / 0)["label"] == ("b", None) and rehearsals.empty()


@pytest.mark.parametrize("collects", [True, False])
def test_a_trace_that_fails_leaves_the_garbage_collector_as_it_was(collects):
    gc.enable() if collects else gc.disable()
    try:
        with pytest.raises(ZeroDivisionError), uncollected():
            raise ZeroDivisionError
        assert gc.isenabled() == collects
    finally:
        gc.enable()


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
    for key in "aba":
        cache.load(key) or cache.store(key, bytes(1000))
        time.sleep(0.02)
    cache.store("c", bytes(1000))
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
