"""The programs in the manual of each release, beside the answers that the release gave."""

import runpy
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest

PROGRAMS = sorted((Path(__file__).parent / "fixtures").glob("manual-*/*.py"), key=lambda p: p.name)


@pytest.mark.heavy
@pytest.mark.examples
@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_it_still_runs_and_gives_its_answers(program, scratch):
    answers = tomllib.loads(program.with_name("answers.toml").read_text("utf-8"))[program.stem]
    if "import torch" in program.read_text("utf-8"):
        pytest.importorskip("torch")
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        names = runpy.run_path(str(program)) | {"np": np}
        found = {expression: np.asarray(eval(expression, names), float) for expression in answers}
    assert found
    for expression, answer in answers.items():
        assert found[expression].shape == np.shape(answer["was"]), expression
        error = np.abs(found[expression] - answer["was"])
        assert np.all(error <= answer["within"]), (expression, found[expression])
