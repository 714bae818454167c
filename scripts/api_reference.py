"""Write docs/api.md from the docstrings. With --check, fail if it is out of date."""

import ast
import dataclasses
import inspect
import re
import sys
import textwrap
from pathlib import Path

import ppsjax as pps

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
NOT_BUILT_BY_USERS = "Fit|Trace|Track|(Filter|Viterbi)State|Abstract|Error|Results|Recording|Status"
SECTIONS = {
    "estimators.polynomial": "Chirps",
    "estimators.array": "Arrays",
    "estimators.sequence": "Phase tracking",
    "estimators": "Statuses and filters for any model",
    "models": "Models",
    "sweep": "Sweeps",
    "": "Files and figures",
}


def signature(thing):
    """Names and defaults, without annotations."""
    parameters = [
        p.replace(annotation=p.empty)
        for name, p in inspect.signature(thing).parameters.items()
        if name != "self"
    ]
    return str(inspect.Signature(parameters))


def members(cls):
    """A line for each public field, property and method that is documented."""
    found = {}
    for base in reversed([base for base in cls.__mro__ if base.__module__.startswith("ppsjax")]):
        body = ast.parse(textwrap.dedent(inspect.getsource(base))).body[0].body
        for node, after in zip(body, [*body[1:], None]):
            if isinstance(node, ast.AnnAssign) and isinstance(after, ast.Expr):
                found[node.target.id] = ("", after.value.value)
            elif isinstance(node, ast.FunctionDef) and ast.get_docstring(node):
                member = getattr(base, node.name)
                found[node.name] = (
                    signature(member) if callable(member) else "",
                    ast.get_docstring(node),
                )
    is_method = hasattr(cls, "skips_missing") or hasattr(cls, "track")
    for name, (arguments, text) in found.items():
        if not name.startswith("_") and (not is_method or name in ("init", "update", "flush")):
            yield f"- `{name}{arguments}`: {' '.join(text.split())}"


def entry(name, thing):
    if inspect.ismodule(thing):
        functions = [
            (f"{name}.{key}", f) for key, f in vars(thing).items() if inspect.isfunction(f)
        ]
        own = [
            entry(*pair)
            for pair in functions
            if pair[1].__module__ == thing.__name__ and "._" not in pair[0]
        ]
        return "\n\n".join([f"### `{name}`", inspect.getdoc(thing), *own])

    lines = [f"### `{name}`", ""]
    if not re.search(NOT_BUILT_BY_USERS, name):
        lines += [f"`{name}{signature(thing)}`", ""]
    lines.append(inspect.getdoc(thing))
    if dataclasses.is_dataclass(thing) and (listed := list(members(thing))):
        lines += ["", "Members:", "", *listed]
    return "\n".join(lines)


def page():
    sections = {title: [] for title in SECTIONS.values()}
    for name in sorted(pps.__all__, key=lambda name: (name[0].isupper(), name)):
        thing = getattr(pps, name)
        home = thing.__name__ if inspect.ismodule(thing) else thing.__module__
        title = next(
            title for prefix, title in SECTIONS.items() if home.startswith(f"ppsjax.{prefix}")
        )
        sections[title].append(entry(name, thing))
    parts = ["# API reference", "Made from the docstrings by `python scripts/api_reference.py`."]
    for title, entries in sections.items():
        parts += [f"## {title}", *entries]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), "utf-8")
    elif PAGE.read_text("utf-8") != page():
        sys.exit("docs/api.md is out of date: run python scripts/api_reference.py")
