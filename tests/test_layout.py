import ast
from pathlib import Path

import ppsjax as pps

PACKAGE = Path(pps.__file__).parent
RANKS = {"models": 0, "engines": 1, "estimators": 2, "io": 3, "plot": 4, "sweep": 4, "cli": 5}


def test_imports_point_down():
    for path in PACKAGE.glob("*/**/*.py"):
        parts = path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert RANKS[node.module.split(".")[0]] <= RANKS[parts[0]], (path, node.module)


def test_every_public_name_exists_and_is_documented():
    assert [name for name in pps.__all__ if not getattr(pps, name).__doc__] == []
