"""`ppsjax track --band`."""

from pathlib import Path

from .common import Reading, complain, parse_band, save_picture, start_jax, writer_for


def track_line(
    file: Path,
    band: str,
    through: str | None,
    out: Path | None,
    plot: Path | None,
    reading: Reading,
) -> None:
    """Write a line's frequency against time, and draw it."""
    import numpy as np

    from ..io import arrays
    from ..io.quantities import band_in_cycles
    from ..io.selection import select

    out = out or Path(f"{file.stem}-frequency.csv")
    plot = plot or out.with_suffix(".png")
    arrays.require_suffix(out, (".csv",))
    writer, selection = writer_for(file), select(file, **reading)
    writer.check(out, plot)
    rate, first = selection.sample_rate, selection.first
    if rate is None:
        raise ValueError("--band is in Hz, but the sample rate is unknown: add --rate")
    if selection.load(first, first + 1).ndim != 1:
        raise ValueError(f"{file}: a line is followed in one channel: give --channel")
    cycles = band_in_cycles(parse_band(band), rate, not selection.is_complex)

    start_jax()
    from ..estimators.line.track import line_in
    from ..plot.line import line_figure

    samples = range(first, selection.last)
    point = None if through is None else _point(through, samples, rate, cycles)
    line = line_in(
        lambda a, b: selection.load(first + a, first + b), len(samples), cycles, None, point
    )
    columns = {
        "time_s": (first + np.asarray(line.sample)) / rate,
        "frequency_hz": rate * np.asarray(line.frequency),
        "frequency_std_hz": rate * np.asarray(line.frequency_std),
        "amplitude": np.asarray(line.amplitude),
    }
    with writer.open(out) as table:
        rows = np.column_stack(list(columns.values()))
        np.savetxt(table, rows, "%.12g", ",", header=",".join(columns), comments="")
    save_picture(writer, line_figure(selection.load, samples, line, rate), plot)
    if not line.ok:
        complain("warning", line.status)
    share = np.isfinite(columns["frequency_hz"]).mean()
    print(f"The line is present for {share:.0%} of the time. Wrote {out} and {plot}")


def _point(text: str, samples: range, rate: float, band: tuple[float, float]) -> tuple[int, float]:
    """TIME:HERTZ as a sample of the range, and a frequency in cycles per sample."""
    from ..io.quantities import parse_hertz, parse_position

    time, _, hertz = text.partition(":")
    sample = parse_position(time, rate, "the time of --through")
    frequency = parse_hertz(hertz, "the frequency of --through", positive=False) / rate
    if not (sample in samples and band[0] <= frequency <= band[1]):
        raise ValueError(
            f"--through must lie within the band, and from {samples.start / rate:g}s to "
            f"{samples.stop / rate:g}s, not at {text}"
        )
    return sample - samples.start, frequency
