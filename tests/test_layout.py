import ast
import dataclasses
import doctest
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ppsjax as pps

PACKAGE = Path(pps.__file__).parent
LAYERS = [
    ("runtime",),
    ("models",),
    ("engines",),
    ("estimators",),
    ("io",),
    ("events",),
    ("plot", "sweep"),
    ("cli",),
]
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names}
PUBLIC = {name: getattr(pps, name) for name in pps.__all__}


def written_docstring(thing):
    """From the source, since a dataclass makes up a docstring where none is written."""
    return ast.get_docstring(ast.parse(inspect.getsource(thing)).body[0]) or ""


def test_imports_point_down():
    for path in PACKAGE.glob("*/**/*.py"):
        parts = path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert RANKS[node.module.split(".")[0]] <= RANKS[parts[0]], (path, node.module)


@dataclasses.dataclass
class Undocumented:
    x: int


def test_every_public_name_documents_its_arguments_and_has_an_example():
    assert Undocumented.__doc__ and not written_docstring(Undocumented)
    lacking = []
    modules = [module for module in PUBLIC.values() if inspect.ismodule(module)]
    assert all(module.__doc__ for module in modules)
    members = {
        f"{module.__name__}.{name}": function
        for module in modules
        for name, function in inspect.getmembers(module, inspect.isfunction)
        if function.__module__ == module.__name__ and not name.startswith("_")
    }
    for name, thing in (PUBLIC | members).items():
        if not inspect.ismodule(thing):
            arguments = inspect.signature(thing).parameters if inspect.isfunction(thing) else []
            text = written_docstring(thing)
            lacking += [(name, word) for word in (">>>", *arguments) if word not in text]
    assert lacking == []


@pytest.mark.examples
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, scratch):
    names = {"pps": pps, "np": np, "jax": jax, "jnp": jnp, "dataclasses": dataclasses}
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs=names):
            runner.run(example)
    assert runner.failures == 0


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    listed = {line.rsplit(".")[-1] for line in page.splitlines() if line.startswith(":::")}
    assert listed == {*PUBLIC, "wrap"}


def test_a_folder_can_be_taken_in_at_a_glance():
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    assert max(len(list(folder.glob("*.py"))) for folder in folders) <= 18
