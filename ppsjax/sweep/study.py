"""A study: a signal, a noise, some methods, and a grid to run them over."""

import contextlib
import dataclasses
import itertools
import json
import uuid
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..estimators.arguments import as_parameters
from ..models.checks import not_among, require_integer
from ..models.noise import AbstractNoise, GaussianNoise, require_noise
from ..runtime.batching import take
from ..runtime.compiling import holds_users_code
from ..runtime.precision import in_float32
from ..runtime.tracing import EDITION, own_settings
from .scenarios import AbstractScenario, Draw, Trial, as_key

Point = dict[str, Any]

_MODEL = "signal.model"  # The grid's name for the user's own model.
_MOST_TRIALS = 2**31 - 1
_SAMPLED_TRIALS = 2048  # They give the share of each status to about ±2%, or better.


class StudyError(ValueError):
    """A study, or its folder, cannot be used. The message names the place and the remedy."""


def unknown(place: str, word: Any, valid: Iterable[str]) -> StudyError:
    """The error for a mistyped word."""
    return StudyError(f"{place}: {not_among(word, valid)}")


def require_share(name: str, value: Any) -> None:
    """Raise unless it lies between 0 and 1."""
    if not (isinstance(value, int | float) and 0 < value < 1):
        raise StudyError(f"{name} must be a share, such as 0.05, not {value!r}")


def settings_of(thing: Any) -> list[str]:
    """The names that a module, or its class, is built from."""
    if not dataclasses.is_dataclass(thing):
        return []
    return [f.name for f in dataclasses.fields(thing) if not f.name.startswith("_")]


def plain(value: Any) -> Any:
    """NumPy and JAX values as Python's."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "dtype") else value


class Case(eqx.Module):
    """One method at one point, as the device needs it. Only shapes and structure are compiled."""

    scenario: AbstractScenario
    noise: AbstractNoise
    told: AbstractNoise | None
    method: Any
    seed: Array | np.ndarray
    snr_db: Array | np.ndarray
    edition: str = eqx.field(default="", static=True)  # Of the user's own code, if it has any.
    float32: bool = eqx.field(default=False, static=True)

    def amplitude(self, snr_db: Array | np.ndarray) -> Array:
        return jnp.sqrt(self.noise.power * 10 ** (snr_db / 10))

    def precision(self) -> contextlib.AbstractContextManager:
        """The setting in which its trials are drawn and run."""
        return in_float32() if self.float32 else jax.enable_x64(True)

    @own_settings
    def draws(self, numbers: Array) -> Draw:
        """Each depends on the case's seed and its own number alone."""

        def draw(number: Array) -> Draw:
            return self.scenario.draw(jax.random.fold_in(as_key(self.seed), number), self.noise)

        with EDITION(self.edition):
            return jax.vmap(draw)(numbers)

    @own_settings
    def at_its_snr(self, draws: Draw) -> Trial:
        """The trials that some draws make."""

        def trial(draw: Draw) -> Trial:
            clean = self.scenario.noiseless(draw.signal, self.amplitude(self.snr_db), self.noise)
            return self.scenario.plus(clean, draw.noise)

        with EDITION(self.edition):
            return jax.vmap(trial)(draws)

    def trials(self, numbers: Array) -> Trial:
        return self.at_its_snr(self.draws(numbers))

    def run(self, trials: Trial) -> Any:
        with EDITION(self.edition):
            return self.scenario.run(self.method, trials, self.told)

    def without_method(self) -> "Case":
        """All that the trials depend on, so that every method shares the code that draws them."""
        edition = self.edition if holds_users_code((self.scenario, self.noise)) else ""
        return dataclasses.replace(self, told=None, method=None, edition=edition)


class Replay(NamedTuple):
    """One trial run again: the record, the truth, and the method's result."""

    trial: Trial
    result: Any


@dataclass(frozen=True, eq=False)
class Study:
    """A Monte Carlo study, for `run_study`.

    Args:
        signal: `Chirps`, `ChirpMixtures`, `ArrayChirps`, `PhaseScans` or `CustomSignals`.
        methods: From a label to a method; None is the default method.
        grid: Lists of values for "snr_db", and for any "signal.X", "signal.model.X", "noise.X" or
            "method.X". Every combination is a point, and all methods see the same records there.
        noise: Gaussian of unit variance by default.
        noise_known: Give the methods the noise's parameters, and not only its kind.
        trials: At each point; with a `tolerance`, the most.
        seed: With the point and the trial's number, it fixes a trial.
        title: Of the figure.
        plot: The parameters to draw.
        published: Figures to show beside the results.
        tolerance: A point stops once the 95% interval of each MSE is within this share of it.
        float32: Draw and estimate in 32 bits, which most GPUs do far sooner.
        shortcuts: Give a trial the same signal and noise at every SNR, and take the shares of the
            statuses from a sample. They are on by default, unless the folder was begun without.

    Examples:
        >>> study = pps.Study(pps.Chirps(3, 199), {"LSU": pps.LSU()}, {"snr_db": [0, 10]})
        >>> len(study.points())
        2
    """

    signal: AbstractScenario
    methods: Mapping[str, Any]
    grid: Mapping[str, Sequence[Any]]
    noise: AbstractNoise = field(default_factory=lambda: GaussianNoise(1.0))
    noise_known: bool = False
    trials: int = 1000
    seed: int = 0
    title: str = ""
    plot: Sequence[str] = ()
    published: Sequence[Mapping[str, Any]] = ()
    tolerance: float | None = None
    float32: bool = False
    shortcuts: bool | None = None

    def __post_init__(self) -> None:
        self.reread_code()
        require_integer("trials", self.trials, 1, _MOST_TRIALS)
        require_integer("seed", self.seed, 0, 2**32 - 1)
        if not isinstance(self.signal, AbstractScenario):
            raise StudyError(
                f"signal must be a scenario such as Chirps(3, 199), not {self.signal!r}"
            )
        for name in ("noise_known", "float32", "shortcuts"):
            if not isinstance(value := getattr(self, name), bool | type(getattr(Study, name))):
                raise StudyError(f"{name} must be true or false, not {value!r}")
        if self.tolerance is not None:
            require_share("tolerance", self.tolerance)
        if isinstance(self.noise, GaussianNoise) and not self.noise.known:
            object.__setattr__(self, "noise", GaussianNoise(1.0))
        require_noise(self.noise, known=True)
        if not isinstance(self.methods, Mapping) or not self.methods:
            raise StudyError('methods must map labels to methods, such as {"LSU": LSU()}')
        self._check_grid()
        for point, label in itertools.product(self.points(), self.methods):
            try:
                self.case(point, label)
            except (TypeError, ValueError) as error:
                raise StudyError(f"grid, at {point}: {error}") from None
        names = {
            name
            for p in self.points()
            for name in self._apply(self.signal, "signal", p).parameters()
        }
        for name in self.plot:
            if name not in names:
                raise unknown("plot", name, sorted(names))

    def _check_grid(self) -> None:
        valid = ["snr_db"]
        parts = [
            ("signal", self.signal),
            ("noise", self.noise),
            *(("method", m) for m in self.methods.values()),
        ]
        valid += dict.fromkeys(
            f"{part}.{name}" for part, thing in parts for name in settings_of(thing)
        )
        fields = settings_of(getattr(self.signal, "model", None))
        for name in getattr(self.signal, "ranges", None) or ():
            if f"{_MODEL}.{name}" in self.grid:
                raise StudyError(f"grid: {name} is drawn from its range, so it cannot be swept too")
        valid += [f"{_MODEL}.{name}" for name in fields]
        grid = {}
        for key, values in self.grid.items():
            if key not in valid:
                raise unknown("grid", key, valid)
            grid[key] = plain(list(values) if isinstance(values, range) else values)
            if not isinstance(grid[key], list) or len({json.dumps(v) for v in grid[key]}) != max(
                len(values), 1
            ):
                raise StudyError(f"grid: {key} must be a list of different values, not {values!r}")
        if not all(
            isinstance(v, int | float) and np.isfinite(v) for v in grid.get("snr_db", [None])
        ):
            raise StudyError("grid: snr_db must be a list of numbers, such as [0, 5, 10]")
        object.__setattr__(self, "grid", grid)

    def points(self) -> list[Point]:
        """Every combination of the grid's values, with the SNR changing fastest."""
        keys = sorted(self.grid, key=lambda key: key == "snr_db")
        return [
            dict(zip(keys, values)) for values in itertools.product(*(self.grid[k] for k in keys))
        ]

    @staticmethod
    def _apply(thing: Any, part: str, point: Point) -> Any:
        changes = {
            name: point[f"{part}.{name}"]
            for name in settings_of(thing)
            if f"{part}.{name}" in point
        }
        if part == "signal" and any(key.startswith(f"{_MODEL}.") for key in point):
            changes["model"] = Study._apply(thing.model, _MODEL, point)
        return dataclasses.replace(thing, **changes) if changes else thing

    def sampled_trials(self) -> int:
        """How many trials at each point have their status counted, besides every outlier."""
        counts_detections = getattr(self.signal, "false_alarm", None) is not None
        counts_detections |= "signal.false_alarm" in self.grid
        return _MOST_TRIALS if counts_detections or self.shortcuts is False else _SAMPLED_TRIALS

    def draws_at(self, point: Point, alone: bool = False) -> str:
        """Names a point's draws, which others share unless it is `alone`."""
        data = {key: value for key, value in point.items() if not key.startswith("method.")}
        if not alone and self.shortcuts is not False:
            del data["snr_db"]
        data = jax.tree.map(lambda value: value if isinstance(value, str) else float(value), data)
        return json.dumps(data, sort_keys=True)

    def case(self, point: Point, label: str, alone: bool = False) -> Case:
        """What to run for one method at one point. See `draws_at`."""
        noise = self._apply(self.noise, "noise", point)
        kind = type(noise)() if type(noise).__module__.startswith("ppsjax.") else None
        method = self._apply(self.methods[label], "method", point)
        return Case(
            as_parameters(self._apply(self.signal, "signal", point)),
            as_parameters(noise),
            as_parameters(noise) if self.noise_known else kind,
            method,
            np.array([self.seed, zlib.crc32(self.draws_at(point, alone).encode())], np.uint32),
            np.asarray(point["snr_db"], np.float64),
            vars(self)["_edition"] if holds_users_code((self.signal, noise, method)) else "",
            self.float32,
        )

    def has_users_code(self) -> bool:
        """Whether its signal, its noise or a method is from outside the package."""
        return holds_users_code((self.signal, self.noise, *self.methods.values()))

    def reread_code(self) -> None:
        """From now on the user's code is traced afresh, with what it reads at that time."""
        vars(self)["_edition"] = uuid.uuid4().hex

    def replay(self, trial: int, method: str | None = None, at: Point | None = None) -> Replay:
        """Run one trial again, to look at an outlier. `at` picks the point, as in
        {"snr_db": 3}; `method` is a label, by default the first."""
        require_integer("trial", trial, 0)
        label = next(iter(self.methods)) if method is None else method
        if label not in self.methods:
            raise unknown("method", label, self.methods)
        for key in at or {}:
            if key not in self.grid:
                raise unknown("at", key, self.grid)
        matches = [
            p for p in self.points() if all(p[key] == value for key, value in (at or {}).items())
        ]
        if len(matches) != 1:
            raise StudyError(
                f"at must pick one point of the grid {self.grid}, but it picks {len(matches)}"
            )
        case = self.case(matches[0], label)
        with case.precision():
            trials = case.trials(jnp.array([trial]))
            return Replay(*jax.device_get(take((trials, case.run(trials)), 0)))
