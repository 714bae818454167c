"""`track_image`, and photon counts."""

import jax
import numpy as np
import pytest
import tifffile
from plain import allowance, hiss
from scipy import ndimage

import ppsjax as pps

ROWS, COLUMNS = np.mgrid[:96, :96]
HILL = 25 * np.exp(-((ROWS - 48) ** 2 + (COLUMNS - 44) ** 2) / 900)
BOX = 0.05 * ROWS + 2.0 * ((np.abs(ROWS - 40) < 15) & (np.abs(COLUMNS - 50) < 20))
STEEP = 2.8 * COLUMNS + 0.3 * ROWS


def seen(phase, power=0.25, seed=0):
    return np.exp(1j * phase) + hiss(np.random.default_rng(seed), phase.shape, power)


def error_of(phase, truth):
    error = np.asarray(phase) - truth
    return error - 2 * np.pi * np.rint(np.nanmedian(error) / (2 * np.pi))


@pytest.mark.parametrize("truth", [HILL, BOX, STEEP], ids=["hill", "box", "steep"])
def test_it_unwraps_and_beats_the_best_blur_with_honest_intervals(truth):
    z = seen(truth)
    image = pps.track_image(z)
    error = error_of(image.phase, truth)
    blurs = (ndimage.gaussian_filter(z, width) for width in (0.5, 0.75, 1, 1.5, 2, 3))
    best = min(np.mean(np.angle(blur * np.exp(-1j * truth)) ** 2) for blur in blurs)
    assert image.ok and np.abs(error).max() < np.pi and np.mean(error**2) < 0.6 * best
    assert np.mean(np.abs(error) < 1.96 * np.asarray(image.std)) > 0.88
    assert np.median(image.std) < 3 * np.sqrt(np.mean(error**2))
    assert np.median(image.amplitude) == pytest.approx(1, abs=0.1)


def test_rough_ground_is_unwrapped_and_not_smoothed_away():
    ground = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=HILL.shape), 2)
    ground *= 1.0 / np.diff(ground).std()  # A radian from pixel to pixel.
    image = pps.track_image(seen(ground, 0.1))
    assert np.mean(np.abs(error_of(image.phase, ground)) > np.pi) < 0.005
    assert np.mean(image.region == 1) > 0.95


def test_masks_and_noise_part_the_regions():
    z = seen(HILL)
    z[:, 60:64], z[10:14, 10:14] = 0, np.nan
    image = pps.track_image(z)
    region = np.asarray(image.region)
    assert np.array_equal(np.isnan(image.phase), ~(np.abs(z) > 0))
    assert (region[50, 30], region[50, 61], region[50, 80]) == (1, 0, 2)
    assert np.nanmax(np.abs(error_of(image.phase[:, :60], HILL[:, :60]))) < 1
    assert "regions" in repr(image) and len(pps.plot_image(z, image).axes) >= 4


def test_bad_images_get_a_status():
    broken = seen(HILL)
    broken[3, 3] = np.inf
    images = (hiss(np.random.default_rng(0), HILL.shape, 1), 0 * seen(HILL), broken)
    statuses = [pps.track_image(z).status.name for z in images]
    assert statuses == ["NO_SIGNAL", "NO_DATA", "NOT_FINITE"]
    with pytest.raises(ValueError, match="rows"):
        pps.track_image(np.ones(50))
    with pytest.raises(ValueError, match="coherence"):
        pps.track_image(broken, coherence=2)


def test_the_command_takes_a_wrapped_tiff_and_a_stack_of_counts(command, scratch):
    tifffile.imwrite("a.tif", np.angle(seen(HILL)).astype(np.float32))
    assert command("image", "a.tif").exit_code == 0 and (scratch / "a-phase.png").exists()
    assert np.std(error_of(tifffile.imread("a-phase.tif"), HILL)) < 0.15
    np.save("counts.npy", pps.photons.simulate(jax.random.key(0), HILL, 5.0, 0.8))
    assert command("image", "counts.npy", "--out", "b.npy").exit_code == 0
    assert np.std(error_of(np.load("b.npy"), HILL)) < 0.15
    assert command("image", "counts.npy", "--out", "counts.npy").exit_code == 1


PLACE = [(33550, "d", 3, (30.0, 30.0, 0.0)), (34735, "H", 4, (1, 1, 0, 0)), (34737, "s", 0, "UTM|")]


@pytest.mark.parametrize(
    ("blank", "options"),
    [
        ("0", {"compression": "lzw"}),
        ("-9999", {"compression": "zlib", "predictor": True, "byteorder": ">"}),
        ("-3.40282346639e+38", {"tile": (16, 16), "compression": "zstd"}),
    ],
)
def test_a_geotiff_keeps_its_holes_and_its_place(command, blank, options):
    phase = np.angle(seen(HILL)).astype(np.float32)
    phase[:9, :9] = float(blank)
    tifffile.imwrite("a.tif", phase, extratags=[*PLACE, (42113, "s", 0, blank)], **options)
    assert command("image", "a.tif").exit_code == 0
    with tifffile.TiffFile("a-phase.tif") as file:
        found, tags = file.asarray(), file.pages[0].tags
        assert [tags[code].value for code, *_ in PLACE] == [value for *_, value in PLACE]
        assert tags[42113].value == "nan"
    assert np.isnan(found[:9, :9]).all() and np.std(error_of(found[9:], HILL[9:])) < 0.15


def test_pictures_and_stacks_of_phases_are_not_counts(command):
    colours = np.random.default_rng(0).integers(0, 255, (*HILL.shape, 3), np.uint8)
    tifffile.imwrite("rgb.tif", colours.astype(np.uint16), photometric="rgb")
    tifffile.imwrite("planes.tif", colours.T, photometric="rgb", planarconfig="separate")
    np.save("rgb.npy", colours)
    np.save("phases.npy", [(HILL + 0.3 * k) % (2 * np.pi) for k in range(5)])
    for name in ("rgb.tif", "planes.tif", "rgb.npy", "phases.npy"):
        result = command("image", name)
        assert result.exit_code == 1 and "--photons" in result.stderr
    np.save("dim.npy", pps.photons.expected(HILL, 1.0, 0.8))
    assert command("image", "dim.npy", "--photons").exit_code == 0
    assert np.std(error_of(np.load("dim-phase.npy"), HILL)) < 0.15


def test_the_photon_bound_by_hand():
    angles = 0.4 - 2 * np.pi * np.arange(4) / 4
    means = 20 * (1 + 0.7 * np.cos(angles))
    slopes = np.array([-14 * np.sin(angles), means / 20, 20 * np.cos(angles)])
    np.testing.assert_allclose(pps.photons.expected(0.4, 20, 0.7), means)
    expected = np.linalg.inv(slopes / means @ slopes.T)[0, 0]
    assert pps.photons.bound(0.4, 20.0, 0.7) == pytest.approx(expected)


@pytest.mark.parametrize(("mean", "steps"), [(30, 4), (1000, 4), (100, 3), (100, 8)])
def test_one_pixel_nears_its_bound(mean, steps):
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, 20_000)
    counts = np.random.default_rng(1).poisson(pps.photons.expected(phase, mean, 0.9, steps))
    error = np.angle(np.asarray(pps.photons.phasor(counts)) * np.exp(-1j * phase))
    ratio = np.mean(error**2) / np.mean(pps.photons.bound(phase, float(mean), 0.9, steps))
    assert 1 / allowance(len(phase)) < ratio < 1.2
