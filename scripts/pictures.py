"""Draw the manual's pictures.

python scripts/pictures.py [NAME ...]
"""

import re
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from PIL import Image

import ppsjax as pps
from ppsjax.events.demo import write_demo

FOLDER = Path(__file__).parents[1] / "docs" / "pictures"
STUDIES = {  # With their trials.
    "threshold": 1000,
    "lsu-ekf-figure-1": 300,
    "lsu-ekf-figure-2": 300,
    "impulsive-constant": 200,
    "impulsive-wandering": 200,
    "array-ekf": 200,
    "viterbi-levels": 200,
    "viterbi-variance": 200,
    "joint-amplitude": 200,
    "receiver-filter": 200,
}
KEY, n = jax.random.key(0), np.arange(1024)


def hiss(variance, shape):
    return pps.GaussianNoise(variance).sample(KEY, shape, complex)


def estimate():
    envelope = np.r_[np.zeros(300), np.hanning(500), np.zeros(224)]
    y = envelope * pps.PolynomialPhase([0, 0.05, 7e-5])(n) + 0.5
    y += pps.ColouredNoise([0.7], 0.05).sample(KEY, n.shape, complex)
    return pps.plot_fit(y, pps.estimate(y, 2))


def decompose():
    both = pps.PolynomialPhase([0.1, -0.2, 2e-4]) + pps.PolynomialPhase([0.3, 0.25, -1.9e-4], 0.7)
    y = both(n) + np.exp(2j * np.pi * (0.37 * n + 2 * np.sin(n / 50))) + hiss(0.3, n.shape)
    return pps.plot_parts(y, pps.decompose(y))


def find():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "demo.wav"
        write_demo(path)
        events = pps.find(path)
        print(events)
        return pps.plot_events(pps.read(path), events)


def track():
    z = np.exp(1j * pps.scans.wrapped_walk(jax.random.key(1), (200,), 0.05)) + hiss(0.4, (200,))
    return pps.plot_track(z, pps.track_phase(z, pps.PhaseSmoother(0.05)))


def line():
    t = np.arange(80_000) / 8000
    y = 0.3 * np.cos(2 * np.pi * np.cumsum(900 - 65 * np.tanh(2 * (t - 5))) / 8000)
    y += np.random.default_rng(0).normal(size=len(t))
    return pps.plot_line(y, pps.track_frequency(y, (700 / 8000, 1100 / 8000)), 8000)


def image():
    rows, columns = np.mgrid[:96, :96]
    hill = 25 * np.exp(-((rows - 48) ** 2 + (columns - 44) ** 2) / 900)
    box = 2 * ((np.abs(rows - 80) < 8) & (np.abs(columns - 76) < 12))
    z = np.exp(1j * (hill + box)) + hiss(0.4, hill.shape)
    return pps.plot_image(z, pps.track_image(z))


def own_model():
    page = (FOLDER.parent / "own-models.md").read_text("utf-8")
    names = {"__name__": "page"}
    exec(re.search(r"```python\n(.*?)pps.run_study", page, re.S)[1], names)
    return pps.run_study(names["study"], progress=False).figure()


def rare_tone():
    page = (FOLDER.parent / "rare-outliers.md").read_text("utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)rows = ", page, re.S)[1], names)
    return pps.plot_rare_events(pps.rare_events(names["study"], progress=False))


def lsu_ekf_true():
    study = pps.load_study("lsu-ekf-figure-1", trials=500_000)
    rows = pps.rare_events(study, tolerance=0.9, progress=False)
    return pps.plot_rare_events(rows, "The same, with the outliers that are too rare to count")


def save_small(source, target):
    picture = Image.open(source).convert("RGB")
    picture.thumbnail((1500, 1500), Image.Resampling.LANCZOS)
    picture.quantize(256, Image.Quantize.FASTOCTREE).save(target, optimize=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir(exist_ok=True)
    verbs = {draw.__name__: draw for draw in (estimate, decompose, find, line, track, image)}
    verbs |= {"own-model": own_model, "rare-tone": rare_tone, "lsu-ekf-true": lsu_ekf_true}
    for name in sys.argv[1:] or [*verbs, *STUDIES]:
        if name in verbs:
            verbs[name]().savefig(FOLDER / f"{name}.png", dpi=80)
            continue
        with tempfile.TemporaryDirectory() as folder:
            results = pps.run_study(
                pps.load_study(name, trials=STUDIES[name]), folder, progress=False
            )
            print(name, results.thresholds(), flush=True)
            save_small(Path(folder) / "results.png", FOLDER / f"{name}.png")
