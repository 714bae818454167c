"""Studies as TOML, in both directions. Format version 2."""

import dataclasses
import hashlib
import importlib.resources
import inspect
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx

import ppsjax

from ..io.text.decoding import encoding_of
from ..models.noise import AbstractNoise
from .scenarios import AbstractScenario
from .study import Study, StudyError, plain, settings_of, unknown

SPEC_VERSION = 2
_PUBLISHED = ("method", "parameter", "snr_db", "mse_over_crb", "at")
_BUNDLED = importlib.resources.files(__package__) / "studies"


def bundled() -> dict[str, str]:
    """The text of every bundled study, by name."""
    files = sorted(
        (f for f in _BUNDLED.iterdir() if f.name.endswith(".toml")), key=lambda f: f.name
    )
    return {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files}


def _decoded(path: Path) -> str:
    data = path.read_bytes()
    try:
        return data.decode(encoding_of(data)).removeprefix("\ufeff")
    except UnicodeDecodeError as error:  # Which code page it is in cannot be told.
        line = data[: error.start].count(b"\n") + 1
        raise StudyError(f"{path}: line {line} is not UTF-8: save the file as UTF-8") from None


def spec_text(name: str | os.PathLike[str]) -> str:
    """The TOML of a bundled study or of a file."""
    if str(name) in bundled():
        return bundled()[str(name)]
    path = Path(name)
    if path.is_file():
        return _decoded(path)
    if path.suffix or len(path.parts) > 1:
        raise StudyError(f"{path}: no such file")
    raise unknown("study", str(name), bundled())


def load_study(name: str | os.PathLike[str], **changes: Any) -> Study:
    """A study from its spec.

    Args:
        name: A bundled study's name, or a TOML file.
        **changes: Fields of `Study` to replace.

    Returns:
        The `Study`.

    Examples:
        >>> pps.load_study("quickstart", trials=100).trials
        100
    """
    text = spec_text(name)
    try:
        return dataclasses.replace(_study(tomllib.loads(text)), **changes)
    except (TypeError, ValueError) as error:
        raise StudyError(f"{name}: {error}") from None


def require_version(place: str, version: Any, newest: int) -> None:
    """Raise if a stored format is newer than this release."""
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise StudyError(
            f"{place}: version must be a whole number, as in version = 1, not {version!r}"
        )
    if version > newest:
        raise StudyError(
            f"{place} has format version {version!r}, but this ppsjax reads up to {newest}: "
            "upgrade it"
        )


def migrated(place: str, spec: dict[str, Any]) -> dict[str, Any]:
    """A spec in the present format. In format 1, each SNR had draws of its own."""
    require_version(place, spec.get("version"), SPEC_VERSION)
    earlier = {"shortcuts": False} if spec["version"] == 1 else {}
    return earlier | spec | {"version": SPEC_VERSION}


def _study(spec: dict[str, Any]) -> Study:
    spec = migrated("the spec", {"version": SPEC_VERSION} | spec)
    del spec["version"]
    _require_keys("the spec", spec, settings_of(Study), ("signal", "methods", "grid"))
    spec["signal"] = _build("[signal]", spec["signal"], AbstractScenario)
    if "noise" in spec:
        spec["noise"] = _build("[noise]", spec["noise"], AbstractNoise)
    if not isinstance(spec["methods"], list) or not isinstance(spec["grid"], dict):
        raise StudyError("write a [[methods]] table for each method, and one [grid] table")
    methods: dict[str, Any] = {}
    for number, table in enumerate(spec["methods"], 1):
        table = {"name": table} if isinstance(table, str) else dict(table)
        label = str(table.pop("label", table.get("name")))
        if label in methods:
            raise StudyError(f"[[methods]] {number}: {label!r} is used twice; give each a label")
        methods[label] = (
            None if table == {"name": "default"} else _build(f"[[methods]] {number}", table)
        )
    for number, table in enumerate(spec.get("published", ()), 1):
        _require_keys(f"[[published]] {number}", table, _PUBLISHED, _PUBLISHED[:-1])
    grid: dict[str, Any] = {}
    for key, values in spec["grid"].items():  # TOML reads signal.order as a table in a table.
        grid |= (
            {f"{key}.{k}": v for k, v in values.items()}
            if isinstance(values, dict)
            else {key: values}
        )
    spec |= {"methods": methods, "grid": grid}
    return Study(**spec)


def _require_keys(place: str, table: Any, valid: Any, needed: Any) -> None:
    for key in table:
        if key not in valid:
            raise unknown(place, key, valid)
    for key in needed:
        if key not in table:
            raise StudyError(f"{place}: {key} is missing")


def _build(place: str, table: Any, base: type = eqx.Module) -> Any:
    """The public class that `name` names, called with the table's other keys."""
    if not isinstance(table, dict):
        raise StudyError(f"{place} must be a table with a name")
    classes = {
        name: getattr(ppsjax, name)
        for name in ppsjax.__all__
        if name[0].isupper() and "Abstract" not in name
    }
    classes = {name: c for name, c in classes.items() if issubclass(c, base)}
    if "name" not in table:
        raise StudyError(f"{place}: name is missing, such as {next(iter(classes))!r}")
    if table["name"] not in classes:
        methods = [
            "default",
            *(
                n
                for n, c in classes.items()
                if hasattr(c, "skips_missing") or hasattr(c, "track") or n == "Floor"
            ),
        ]
        raise unknown(f"{place} name", table["name"], methods if base is eqx.Module else classes)
    build, given = classes[table["name"]], {k: v for k, v in table.items() if k != "name"}
    _require_keys(place, given, settings_of(build), ())
    given = {k: _build(f"{place} {k}", v) if isinstance(v, dict) else v for k, v in given.items()}
    try:
        return build(**given)
    except (TypeError, ValueError) as error:
        raise StudyError(f"{place}: {re.sub(r'^.*__init__...', '', str(error))}") from None


def describe(study: Study) -> dict[str, Any]:
    """The study as a spec. Settings at their defaults are left out, so that a later release, with
    more settings, describes it the same way."""
    spec = {
        "version": SPEC_VERSION,
        "title": study.title,
        "trials": int(study.trials),
        "seed": int(study.seed),
        "noise_known": study.noise_known,
        "tolerance": study.tolerance and float(study.tolerance),
        "float32": study.float32 or None,
        "shortcuts": False if study.shortcuts is False else None,
        "plot": list(study.plot),
        "signal": _describe(study.signal),
        "noise": _describe(study.noise),
        "grid": dict(study.grid),
        "methods": [
            {"label": label} | (_describe(method) if method is not None else {"name": "default"})
            for label, method in study.methods.items()
        ],
        "published": [dict(table) for table in study.published],
    }
    return {key: value for key, value in spec.items() if value not in ("", [], None)}


def _describe(thing: Any) -> Any:
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        table = _origin(type(thing))
        for field in dataclasses.fields(thing):
            is_a_setting = field.name in settings_of(thing)
            value = _describe(getattr(thing, field.name)) if is_a_setting else None
            if value is not None and value != field.default:
                table[field.name] = value
        return table
    if isinstance(thing, Mapping):  # In a list, since the order of ranges counts.
        return [[name, _describe(value)] for name, value in thing.items()]
    if callable(thing):
        inner = inspect.unwrap(getattr(thing, "func", thing))
        captured = [cell.cell_contents for cell in getattr(inner, "__closure__", None) or ()]
        captured += [*getattr(thing, "args", ()), *getattr(thing, "keywords", {}).values()]
        captured += getattr(inner, "__defaults__", None) or ()
        values = [
            _describe(v)
            for v in captured
            if isinstance(v, eqx.Module | str) or eqx.is_array_like(v)
        ]
        return _origin(inner) | ({"captures": _digest(repr(values).encode())} if values else {})
    value = plain(thing)
    if isinstance(value, list) and any(isinstance(item, complex) for item in value):
        return repr(value)
    return value if isinstance(value, list | str | int | float | None) else repr(value)


def _origin(thing: Any) -> dict[str, Any]:
    """A name. The user's own code also gets a digest, so that changing it changes the study."""
    module = getattr(thing, "__module__", "")
    name = getattr(thing, "__qualname__", type(thing).__name__)
    if module.startswith("ppsjax."):
        return {"name": name}
    try:
        source = inspect.getsource(thing).encode()
    except (OSError, TypeError):
        source = getattr(getattr(thing, "__code__", None), "co_code", b"")
    return {"name": f"{module}.{name}", "digest": _digest(source)}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
