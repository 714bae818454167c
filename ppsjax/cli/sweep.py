"""`ppsjax sweep`, `ppsjax plot` and `ppsjax replay`."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated, Any

import typer

import ppsjax as pps

from .common import cause, complain, option, plain_errors, start_jax, writer_for

_RARE_TRIALS = 10**6  # A spec's own are meant for one point, and not for a whole curve.

Spec = Annotated[
    str, typer.Argument(help="A bundled study's name, or a TOML file.", metavar="NAME|SPEC.toml")
]


def sweep(
    study: Spec = "",
    trials: Annotated[
        int | None, option("Trials at each point; with --rare, the most for a curve.", metavar="N")
    ] = None,
    out: Annotated[
        Path | None, option("Folder for the results; results/NAME by default.", metavar="DIR")
    ] = None,
    seed: Annotated[int | None, option("Another seed than the study's.")] = None,
    chunk: Annotated[
        int | None, option("Trials at a time; by default what fits.", metavar="N")
    ] = None,
    scheduler: Annotated[
        str | None, option("Address of a Dask scheduler.", metavar="ADDRESS")
    ] = None,
    show: Annotated[bool, option("Print the spec, to copy and edit, and stop.", "--print")] = False,
    tolerance: Annotated[
        float | None,
        option("Stop once an MSE, or with --rare a rate, is known to this share.", metavar="0.05"),
    ] = None,
    thresholds: Annotated[
        bool, option("Only locate each method's threshold, to ±0.25 dB.", "--thresholds")
    ] = False,
    rare: Annotated[
        bool, option("Find outlier rates too small to count, and the true MSE.", "--rare")
    ] = False,
    event: Annotated[
        str | None, option("With --rare: outlier, or wrong_ok.", metavar="NAME")
    ] = None,
    failures: Annotated[
        int | None, option("With --rare: save so many failing records at each point.", metavar="N")
    ] = None,
    float32: Annotated[bool, option("Draw and estimate in 32 bits.", "--float32")] = False,
) -> None:
    """Run a Monte Carlo study. Run it again to resume, or with more --trials to extend it.

    With no study, lists the bundled ones.
    """
    import tomllib

    from ..sweep.spec import bundled, spec_text
    from .tables import print_results, print_table

    with plain_errors():
        if not study:
            print_table(
                ["study", "title"],
                ((name, tomllib.loads(text)["title"]) for name, text in bundled().items()),
            )
            return
        if show:
            print(spec_text(study), end="")
            return
        start_jax()
        if rare and thresholds:
            raise ValueError("--rare and --thresholds are two different runs: choose one")
        if rare and chunk is not None:
            raise ValueError("--chunk does not go with --rare, whose populations have a fixed size")
        if (event or failures) and not rare:
            raise ValueError("--event and --failures go with --rare")
        given = {"trials": trials, "seed": seed, "float32": float32 or None}
        loaded = pps.load_study(study, **_stated(given, tolerance=None if rare else tolerance))
        folder = out or Path("results") / Path(study).stem
        try:
            if rare:
                ceiling = trials or max(loaded.trials, _RARE_TRIALS)
                options = _stated({"event": event, "failures": failures}, tolerance=tolerance)
                _rare(dataclasses.replace(loaded, trials=ceiling), folder, scheduler, options)
            elif thresholds:
                _thresholds(loaded, folder, chunk, scheduler)
            else:
                print_results(pps.run_study(loaded, folder, chunk=chunk, cluster=scheduler))
                print(f"Wrote {folder / 'results.csv'} and {folder / 'results.png'}")
        except (KeyboardInterrupt, OSError) as error:
            interrupted = isinstance(error, KeyboardInterrupt)
            reason = "interrupted" if isinstance(error, KeyboardInterrupt) else cause(error)
            complain(
                "error",
                f"{reason}. Finished chunks are kept in {folder}; the same command resumes.",
            )
            raise typer.Exit(130 if interrupted else 1) from None


def _stated(options: dict[str, Any], **more: Any) -> dict[str, Any]:
    return {name: value for name, value in (options | more).items() if value is not None}


def _thresholds(study: "pps.Study", folder: Path, chunk: int | None, scheduler: str | None) -> None:
    from .tables import print_table

    rows = pps.locate_thresholds(study, folder, chunk=chunk, cluster=scheduler)
    print_table(list(rows[0]), (["–" if v is None else v for v in row.values()] for row in rows))
    print(f"Wrote {folder / 'located.csv'}{_hint(rows)}")


def _rare(study: "pps.Study", folder: Path, scheduler: str | None, options: dict[str, Any]) -> None:
    from .tables import print_rates

    rows = pps.rare_events(study, folder, cluster=scheduler, **options)
    print_rates(rows, list(study.grid))
    stem = folder / rows[0]["event"]
    records = f", with failing records in {folder / 'failures'}" * ("failures" in rows[0])
    print(f"Wrote {stem}.csv and {stem}.png{records}{_hint(rows)}")


def _hint(rows: list[dict[str, Any]]) -> str:
    return "; raise --trials to narrow them" * any(row["stopped"] == "trials" for row in rows)


def plot(folder: Annotated[Path, typer.Argument(help="The folder of a finished sweep.")]) -> None:
    """Draw a sweep's figures again from its results.csv, and print its table."""
    from .tables import print_results

    with plain_errors():
        results = pps.load_results(folder)
        results.save_figures(folder)
        print_results(results)


def _coordinate(text: str) -> tuple[str, Any]:
    key, _, value = text.partition("=")
    try:
        return key, json.loads(value.lower())
    except ValueError:
        return key, value


def replay(
    study: Spec,
    trial: Annotated[
        int, option("Its number, such as a worst_trial from results.csv.", metavar="N")
    ],
    at: Annotated[
        list[str] | None, option("The point, as snr_db=3; once for each key.", metavar="KEY=VALUE")
    ] = None,
    method: Annotated[str | None, option("A method's label; the first by default.")] = None,
    save: Annotated[Path | None, option("Save the record.", metavar="NPY")] = None,
) -> None:
    """Run one trial of a study again. For a sweep's own seed, pass the study.toml in its folder."""
    import numpy as np

    from .tables import print_table

    with plain_errors():
        start_jax()
        drawn, result = pps.load_study(study).replay(
            trial, method, dict(map(_coordinate, at or []))
        )
        if hasattr(result, "coeffs"):
            rows = [
                (f"u{k}", *values)
                for k, values in enumerate(zip(drawn.truth.coeffs, result.coeffs))
            ]
            rows += [
                (name, getattr(drawn.truth, name), getattr(result, name))
                for name in ("amplitude", "direction")
                if hasattr(result, name)
            ]
        else:
            rows = [
                (f"phase {k}", *values)
                for k, values in enumerate(zip(drawn.truth[0], result.phase))
            ]
        print_table(
            ["", "truth", "estimate"],
            ((name, f"{true:.10g}", f"{found:.10g}") for name, true, found in rows),
        )
        print(f"status: {result.status}")
        if save is not None:
            path = save if save.suffix == ".npy" else save.with_name(f"{save.name}.npy")
            with writer_for(Path(study)).open(path) as file:
                np.save(file, drawn.y)
