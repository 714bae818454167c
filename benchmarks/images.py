"""`track_image` beside a Gaussian blur, snaphu and scikit-image."""

import contextlib
import os

import jax
import numpy as np
from matplotlib import cbook
from scipy import ndimage

import ppsjax as pps

from .common import in_fresh_process, recordings_folder, report, seconds

TAU = 2 * np.pi


def gaussian(rng, shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def terrain(metres_a_cycle):
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    return TAU * heights[:256, :256].astype(float) / metres_a_cycle


def boxes():
    rows, columns = np.mgrid[:256, :256]
    phase = 0.01 * rows + 0.02 * columns
    for top, left, height, width, step in [
        (30, 40, 50, 70, 1.3),
        (120, 150, 80, 40, 2.5),
        (170, 30, 40, 60, -1.9),
    ]:
        phase[top : top + height, left : left + width] += step
    return phase


def radar_terrain(rng, corner, metres_a_cycle, lean):
    """Terrain as a side-looking radar sees it: a height of `lean` metres moves a point one pixel
    nearer, so slopes that face the radar are squeezed, or laid over into cliffs. Returns the
    interferogram, its true phase, and the pixels that hold one piece of ground."""
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    heights = ndimage.zoom(heights[corner[0] :, corner[1] :][:128, :170], (2, 32))[:256]
    ground = np.arange(heights.shape[1]) / 16
    cell = np.floor(ground - (heights - heights.min()) / lean).astype(int)
    rows = np.broadcast_to(np.arange(256)[:, None], cell.shape)
    inside = (cell >= 0) & (cell < 256)
    phase = TAU * heights / metres_a_cycle

    def summed(values):
        total = np.zeros((256, 256), values.dtype)
        np.add.at(total, (rows[inside], cell[inside]), values[inside])
        return total

    count = summed(np.ones(cell.shape)) + 1e-9
    z, truth = summed(np.exp(1j * phase)) / count, summed(phase) / count
    is_single = (summed(phase**2) / count - truth**2 < 1) & (count > 1)
    return np.where(is_single, z / (abs(z) + 1e-9), gaussian(rng, z.shape)), truth, is_single


def cliff_surfaces():
    rows, columns = np.mgrid[:256, :256]
    radius, turn = (
        np.hypot(rows - 127.5, columns - 127.5),
        np.arctan2(rows - 127.5, columns - 127.5),
    )
    return {
        "a winding fault": 0.3 * (columns - 40).clip(0) * (rows > 128 + 40 * np.sin(columns / 40)),
        "a spiral ramp": 0.09 * turn * radius,
        "a hill with a quarter cut away": 44 * np.exp(-(radius**2) / 3000) * (turn > -np.pi / 2),
    }


def hill():
    y, x = np.mgrid[-50:50, -50:50]
    return 14 * np.pi * np.exp(-(x**2) / 200 - y**2 / 450)


def fading(rng, phase, snr_db):
    return np.abs(gaussian(rng, phase.shape)) * np.exp(1j * phase) + gaussian(
        rng, phase.shape
    ) / 10 ** (snr_db / 20)


def one_look(rng, phase, coherence):
    first, other = gaussian(rng, phase.shape), gaussian(rng, phase.shape)
    return (
        first * np.conj(coherence * first + np.sqrt(1 - coherence**2) * other) * np.exp(1j * phase)
    )


def error_of(found, truth):
    """The error, less its commonest whole number of cycles."""
    error = np.asarray(found) - truth
    return error - TAU * np.rint(np.nanmedian(error) / TAU)


def best_blur(z, truth):
    deviations = np.geomspace(0.4, 5, 20)
    return min(
        np.mean(np.angle(ndimage.gaussian_filter(z, d) * np.exp(-1j * truth)) ** 2)
        for d in deviations
    )


def by_snaphu(z, coherence, mask=None):
    import snaphu

    with open(os.devnull, "w") as nowhere, contextlib.ExitStack() as stack:  # It prints its log.
        kept = os.dup(1)
        stack.callback(os.dup2, kept, 1)
        os.dup2(nowhere.fileno(), 1)
        coherence = np.broadcast_to(np.float32(coherence), z.shape).copy()
        return snaphu.unwrap(z.astype(np.complex64), coherence, 1.0, "smooth", mask=mask)[0]


def by_skimage(z, mask=False):
    from skimage.restoration import unwrap_phase

    return unwrap_phase(np.ma.array(np.angle(z), mask=mask)).filled(np.nan)


def surfaces(seed):
    rng = np.random.default_rng(seed)
    for name, truth, snr, most in [
        ("terrain, 500 m, 6 dB", terrain(500), 6, 0.9),
        ("terrain, 200 m, 0 dB", terrain(200), 0, 0.75),
        ("slope with boxes, 6 dB", boxes(), 6, 0.5),
    ]:
        z = fading(rng, truth, snr)
        image = pps.track_image(z)
        error = error_of(image.phase, truth)
        report(f"{name}: MSE, rad²", np.mean(error**2))
        report("  over the best blur's", np.mean(error**2) / best_blur(z, truth), high=most)
        report("  slipped pixels", np.sum(np.abs(error) > np.pi))
        report("  coverage", np.mean(np.abs(error) < 1.96 * image.std), 0.88, 0.99)
        report("  share in region 1", np.mean(image.region == 1))


def hills(seed):
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[-50:50, -50:50]
    for coherence, hole, most in [(0.95, 0, 0.05), (0.8, 0, 0.09), (0.6, 0, 0.16), (0.9, 10, 0.1)]:
        masked = (x - 12) ** 2 + (y - 5) ** 2 < hole**2
        looks = [one_look(rng, hill(), coherence) for _ in range(5)]
        what = f"hill, coherence {coherence}{', with a hole' if hole else ''}"
        for name, unwrap, high in [
            ("ours", lambda z, m=masked: pps.track_image(np.where(m, np.nan, z)).phase, most),
            ("snaphu", lambda z, m=masked, c=coherence: by_snaphu(z, c, ~m), np.inf),
            ("scikit-image", lambda z, m=masked: by_skimage(z, m), np.inf),
        ]:
            errors = [error_of(unwrap(z), hill())[~masked] for z in looks]
            report(f"{what}, {name}: RMSE", np.sqrt(np.mean(np.square(errors))), high=high)


def rough(seed):
    rng = np.random.default_rng(seed)
    for metres in (100, 80, 60):
        truth = terrain(metres)
        masked = np.zeros(truth.shape, bool)
        for axis in (0, 1):
            steep = np.abs(np.diff(truth, axis=axis)) > np.pi
            masked |= np.insert(steep, 0, False, axis) | np.insert(
                steep, steep.shape[axis], False, axis
            )
        z = one_look(rng, truth, 0.9)

        def slipped(found, truth=truth, masked=masked):
            return np.sum(np.abs(error_of(np.where(masked, np.nan, found), truth)) > np.pi)

        peers = slipped(by_snaphu(z, 0.9, ~masked)), slipped(by_skimage(z, masked))
        report(f"{metres} m a cycle, coherence 0.9: slipped pixels, snaphu", peers[0])
        report("  scikit-image", peers[1])
        report(
            "  ours",
            slipped(pps.track_image(np.where(masked, np.nan, z)).phase),
            high=min(peers) - 1,
        )


def cliffs(seed):
    rng = np.random.default_rng(seed)
    scenes = {
        name: (np.exp(1j * truth), truth, np.ones(truth.shape, bool))
        for name, truth in cliff_surfaces().items()
    }
    scenes["terrain with layover"] = radar_terrain(rng, (100, 20), 100, 14)
    scenes["steep terrain with layover"] = radar_terrain(rng, (20, 220), 60, 25)
    for name, (clean, truth, counted) in scenes.items():
        for deviation in (0.1, 0.7):
            z = clean + deviation * gaussian(rng, truth.shape)
            found = (pps.track_image(z).phase, by_snaphu(z, 1 / (1 + deviation**2)), by_skimage(z))
            errors = (np.asarray(phase - truth)[counted] for phase in found)
            ours, *peers = (100 * np.mean(np.abs(e - np.median(e)) > np.pi) for e in errors)
            report(f"{name}, noise {deviation}: slipped, %", ours, high=max(peers[1], 1))
            report("  snaphu", peers[0])
            report("  scikit-image", peers[1])


def photons(seed):
    keys = jax.random.split(jax.random.key(seed))
    phase = jax.random.uniform(keys[0], (200_000,), minval=-np.pi, maxval=np.pi)
    for contrast in (0.5, 0.8, 1.0):
        over_bound, over_gaussian = [], []
        for mean in (2, 5, 10, 20, 50, 200, 1000):
            counts = np.asarray(pps.photons.simulate(keys[1], phase, mean, contrast))
            plain = counts[0] - counts[2] + 1j * (counts[1] - counts[3])
            mse = [
                np.mean(np.angle((z + 1e-30) * np.exp(-1j * phase)) ** 2)
                for z in (pps.photons.phasor(counts), plain)
            ]
            bound = np.mean(pps.photons.bound(phase[:5000], mean, contrast))
            over_bound += [mse[0] / bound] * int(bound < 0.1)
            over_gaussian.append(mse[0] / mse[1])
        report(
            f"contrast {contrast}: worst MSE over the bound, where that is under 0.1",
            max(over_bound),
            high=1.2,
        )
        report("  worst MSE over the Gaussian model's", max(over_gaussian), high=1.002)
        report("  best", min(over_gaussian))


def sizes(seed):
    if folder := recordings_folder():
        z = np.load(folder / "sentinel1_interferogram.npy")
        coherence = np.abs(ndimage.uniform_filter(z, 5)) / ndimage.uniform_filter(np.abs(z), 5)
        ours, theirs = seconds(
            lambda: jax.block_until_ready(pps.track_image(z)),
            lambda: by_snaphu(z, coherence),
            repeats=1,
        )
        report("Sentinel-1 interferogram: seconds", ours)
        report("  times as fast as snaphu", theirs / ours, low=3)
    taken = {}
    for side in (512, 2048):
        taken[side], memory = in_fresh_process(f"""
from benchmarks.images import one_look
rows, columns = np.mgrid[:{side}, :{side}]
z = one_look(np.random.default_rng({seed}), 20 * np.sin(rows / 60) * np.cos(columns / 80), 0.8)
jax.block_until_ready(pps.track_image(z))
begun = time.perf_counter()
jax.block_until_ready(pps.track_image(z))
print(time.perf_counter() - begun)""")
    report("2,048 × 2,048, complex128: peak memory, GB", memory, high=4)
    report("  time over that of 512 × 512", taken[2048] / taken[512], high=25)


GROUPS = {f.__name__: f for f in (surfaces, hills, rough, cliffs, photons, sizes)}
