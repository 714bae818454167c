"""`find` on recordings that their publishers labelled, beside an energy detector. It draws
precision against recall to labelled.png."""

import csv
import time

import numpy as np
import soundfile
from matplotlib.figure import Figure
from scipy import ndimage, optimize, signal

import ppsjax as pps

from .common import recordings_folder, report


def matched(spans, labels):
    """How many pair off one to one, sharing 0.3 of the time that either takes."""
    (start, stop), (first, last) = np.reshape(spans, (-1, 2)).T[..., None], labels.T
    shared = np.minimum(stop, last) - np.maximum(start, first)
    good = shared >= 0.3 * (np.maximum(stop, last) - np.minimum(start, first))
    return good[optimize.linear_sum_assignment(good, maximize=True)].sum()


def by_energy(y, rate, decibels):
    """Where the whitened power, smoothed over 4 ms, is so far above its lower quartile."""
    _, times, power = signal.spectrogram(y, rate, "hann", 256, 192)
    level = np.mean(power / np.quantile(power, 0.25, axis=1, keepdims=True), axis=0)
    level = ndimage.uniform_filter1d(level, max(round(0.004 * rate / 64), 1))
    is_loud = level > np.quantile(level, 0.25) * 10 ** (decibels / 10)
    runs = ndimage.find_objects(ndimage.label(is_loud)[0])
    return [times[[run.start, run.stop - 1]] for (run,) in runs if run.stop > run.start + 1]


def labelled(seed):
    if not (folder := recordings_folder()):
        return
    curves = {"find, by score": np.zeros((30, 3)), "energy, by threshold": np.zeros((30, 3))}
    taken = length = 0
    for table in sorted(folder.glob("labelled/*.csv")):
        (path,) = set(table.parent.glob(f"{table.stem}.*")) - {table}
        with table.open() as file:
            labels = np.array(
                [(row["start_s"], row["stop_s"]) for row in csv.DictReader(file)], float
            )
        y, rate = soundfile.read(path)
        pps.find(path)
        began = time.perf_counter()
        events = pps.find(path)
        taken, length = taken + time.perf_counter() - began, length + len(y) / rate
        ours = [[(e.start_s, e.stop_s) for e in events if e.score > k] for k in range(15, 75, 2)]
        theirs = [by_energy(y, rate, decibels) for decibels in np.geomspace(0.5, 40, 30)]
        for total, cuts in zip(curves.values(), (ours, theirs)):
            total += [(matched(spans, labels), len(spans), len(labels)) for spans in cuts]
        found = matched(ours[0], labels)
        what = f"{path.name}: {found} of {len(labels)} calls in {len(events)} events; F1"
        report(what, 2 * found / (len(events) + len(labels)), low=0.72)
    report("time over the recordings' length", taken / length, high=0.5)

    figure = Figure((5, 3.6), layout="constrained")
    ax = figure.subplots(subplot_kw={"xlabel": "recall", "ylabel": "precision", "ylim": (0, 1.03)})
    for name, (found, events, calls) in ((name, total.T) for name, total in curves.items()):
        ax.plot(found / calls, found / np.maximum(events, 1), ".-", label=name)
        report(f"{name}: best F1 over all", np.max(2 * found / (events + calls)))
    ax.legend()
    figure.savefig("labelled.png", dpi=100)


GROUPS = {"labelled": labelled}
