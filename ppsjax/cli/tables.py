"""Results as tables on the terminal."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from ..estimators.digits import order_in_words, with_error

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def print_table(headers: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """A table that is never cut to the terminal's width, so no digit is lost."""
    table = Table(*headers, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*(str(cell) for cell in row))
    Console(width=400, markup=False, emoji=False, highlight=False).print(table)


def _terms(report: dict[str, Any]) -> list[tuple[str, str, str, str]]:
    """Name, value, uncertainty and unit, for the direction and for each term of the phase."""
    rows = [
        (angle, *with_error(report[f"{angle}_deg"], report[f"{angle}_deg_std"]), "degrees")
        for angle in ("direction", "elevation")
        if report.get(f"{angle}_deg_std")
    ]
    kind = "derivatives" if report["derivatives"] else "coeffs"
    for k, pair in enumerate(zip(report[kind], report[f"{kind}_std"])):
        if kind == "coeffs":
            name = f"u{k}"
            unit = "cycles" + ("/sample" + str(k).translate(_SUPERSCRIPTS) * (k > 1)) * (k > 0)
        else:
            name = ("phase", "frequency", "chirp rate")[k] if k < 3 else f"derivative {k}"
            unit = (
                ("cycles", "Hz", "Hz/s")[k]
                if k < 3
                else f"Hz/s{str(k - 1).translate(_SUPERSCRIPTS)}"
            )
        rows.append((name, *with_error(*pair), unit))
    return rows


def print_fit(report: dict[str, Any]) -> None:
    """One file's fit."""
    first = report["start"]
    last = first + report["samples"]
    print(f"{report['file']}: samples {first} to {last}, values at sample {first}")
    levels = [
        ("amplitude", f"{report['amplitude']:.5g}", "", ""),
        ("SNR", f"{report['snr_db']:.1f}", "", "dB"),
    ]
    print_table(["", "value", "± 1σ", "unit"], _terms(report) + levels)
    if report["misfit"] > 1:
        print(
            f"model: not exact. The slow phase residual has {report['misfit']:.3g} times the power "
            "that noise explains, and the uncertainties are widened to match."
        )
    if report.get("extent", [first, last]) != [first, last] and report["status"] != "NO_DATA":
        print("extent: the chirp fills samples {} to {}".format(*report["extent"]))
    if report.get("offset") not in (None, 0, [0, 0]) and report["ok"]:
        offset = f"{complex(*np.ravel(report['offset'])):.4g}".removesuffix("+0j")
        print(f"offset: a constant of {offset} was set aside")
    if report["ok"] and not report.get("alone", True):
        print("not alone: what is left holds another component; try ppsjax decompose")
    print(f"status: {report['status'].lower()} ({report['message']})")


def print_parts(report: dict[str, Any]) -> None:
    """One file's components."""
    print(f"{report['file']}: samples {report['start']} to {report['start'] + report['samples']}")
    key, unit = ("hz", "Hz") if report["sample_rate_hz"] else ("frequency", "cycles/sample")
    headers = [
        "",
        "samples",
        f"from ({unit})",
        f"to ({unit})",
        "order",
        "family",
        "harmonic",
        "SNR (dB)",
    ]
    rows = [
        [
            number,
            f"{part['start']} to {part['stop']}",
            *(f"{part[f'{end}_{key}']:.6g}" for end in ("start", "end")),
            order_in_words(part["order"], part["start_frequency"]),
            part["family"],
            part["harmonic"],
            f"{part['snr_db']:.1f}",
        ]
        for number, part in enumerate(report["components"])
    ]
    if rows:
        print_table(headers, rows)
    if report["ok"] and not report["complete"]:
        print("what is left holds another component; raise --components")
    print(f"status: {report['status'].lower()} ({report['message']})")


def print_fits(reports: list[dict[str, Any]]) -> None:
    """A row for each file."""
    rows = []
    for report in reports:
        if "error" in report:
            rows.append([report["file"], "error"])
            continue
        terms = [
            f"{name} {value} ± {std} {unit}"
            for name, value, std, unit in _terms(report)
            if name not in ("phase", "u0")
        ]
        rows.append(
            [
                report["file"],
                report["status"].lower()
                + (
                    ""
                    if report.get("alone", True) or not report["ok"]
                    else ", not alone: try decompose"
                ),
                f"{report['snr_db']:.1f}",
                f"{report['misfit']:.3g}",
                ", ".join(terms),
            ]
        )
    print_table(["file", "status", "SNR (dB)", "misfit", "estimates"], rows)


def print_results(results: Any) -> None:
    """A study's main figures and its thresholds."""
    from ..sweep.statistics import IN_DOUBT, is_in_doubt, trials_in

    keys, rows = list(results.spec["grid"]), results.headline()
    labels = list(dict.fromkeys(row["method"] for row in rows))
    cells: dict[tuple[Any, ...], dict[str, str]] = {}
    for row in rows:
        cell = f"{row['mse_over_crb']:.3g} ({row['outliers']})"
        if row["published_mse_over_crb"] is not None:
            cell += f" [{row['published_mse_over_crb']:g}]"
        cell += " ?" * is_in_doubt(row)
        cell += " *" * (row.get("stopped") == "trials")
        cells.setdefault((*(row[key] for key in keys), row["parameter"]), {})[row["method"]] = cell
    published = " [published MSE/CRB]" if results.spec.get("published") else ""
    print(f"MSE/CRB (outliers in {trials_in(rows)}){published}")
    print_table(
        [*keys, "parameter", *labels], ([*at, *map(row.get, labels)] for at, row in cells.items())
    )
    if any(map(is_in_doubt, rows)):
        signal = results.spec["signal"]
        can_split = signal["name"] != "PhaseScans" and "amplitude_step_variance" not in signal
        print(f"? {IN_DOUBT}" + "; ppsjax sweep --rare finds their rate" * can_split)
    if any(row.get("stopped") == "trials" for row in rows):
        print("* reached the most trials before the tolerance")
    if "detection_rate" in rows[0]:
        rates: dict[tuple[Any, ...], dict[str, str]] = {}
        for row in rows:
            point = tuple(row[key] for key in keys)
            rates.setdefault(point, {})[row["method"]] = f"{row['detection_rate']:.3f}"
        print("Probability of detection")
        print_table([*keys, *labels], ([*at, *map(row.get, labels)] for at, row in rates.items()))
    thresholds = results.thresholds()
    print("Thresholds: the lowest SNR from which at most 1 trial in 1,000 is an outlier")
    print_table(
        list(thresholds[0]),
        (["none" if v is None else v for v in row.values()] for row in thresholds),
    )


def print_rates(rows: list[dict[str, Any]], keys: list[str]) -> None:
    """The rows of `rare_events`, whose grid has these keys."""

    def cells(row: dict[str, Any]) -> list[Any]:
        rate = f"{row['rate']:.2g}" if row["rate"] else "–"
        interval = f"{row['rate_low']:.2g} to {row['rate_high']:.2g}"
        place = [row[key] for key in ("method", *keys)]
        return [*place, rate, interval, f"{row['mse_over_crb']:.3g}", row["by"], row["stopped"]]

    labels = list(dict.fromkeys(row["method"] for row in rows))
    print_table(
        ["method", *keys, f"{rows[0]['event']} rate", "95% interval", "MSE/CRB", "by", "stopped"],
        map(cells, sorted(rows, key=lambda row: labels.index(row["method"]))),
    )
