import gc
import os
import time
from pathlib import Path

import hypothesis
import jax
import pytest
from typer.testing import CliRunner

from ppsjax.cli.main import app
from ppsjax.runtime import compiling, devices

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def recordings():
    folder = os.environ.get("PPSJAX_RECORDINGS")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PPSJAX_RECORDINGS does not name the folder of public recordings")
    return Path(folder)


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    """Shared by the workers and their children. It is empty at first, unless CI names one."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    os.environ["PPSJAX_CACHE"] = os.environ.get("PPSJAX_TESTS_CACHE", str(shared / "cache"))


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def card(monkeypatch):
    """Makes the CPU report a card's memory, in bytes, so that it takes an accelerator's sizes."""

    def insert(limit, free=None):
        for module in (compiling, devices):
            monkeypatch.setattr(module, "memory_of", lambda _: (int(limit), int(free or limit)))

    return insert


@pytest.fixture
def command(scratch):
    """Runs the command line in a scratch folder, sharing this process's compiled code."""
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def pytest_runtest_setup(item):
    """CI gives the heavy tests the time that it has left, as seconds since 1970."""
    if time.time() > float(os.environ.get("PPSJAX_TESTS_UNTIL", "inf")):
        pytest.skip("out of time")


def forget_compiled_code():
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory():
    """A worker that kept every program would grow to 7 GB. Those of direct calls are on disk."""
    yield
    forget_compiled_code()


@pytest.fixture(autouse=True)
def _room_for_more_code():
    """Each compiled kernel is mapped into memory, and Linux allows a process 65,530 maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        forget_compiled_code()
