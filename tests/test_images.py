"""`track_image`, and photon counts."""

import jax
import numpy as np
import pytest
import tifffile
from plain import allowance, hiss
from scipy import ndimage

import ppsjax as pps
from ppsjax.engines.images import forests
from ppsjax.engines.images.grids import Links
from ppsjax.estimators.image.unwrapping import whole_cycles
from ppsjax.io.reader import read_image
from ppsjax.runtime.tracing import own_settings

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
    assert np.mean(image.region > 0) > 0.95 and image.region.max() <= 2


def test_masks_and_noise_part_the_regions():
    z = seen(HILL)
    z[:, 60:64], z[10:14, 10:14] = 0, np.nan
    image = pps.track_image(z)
    region = np.asarray(image.region)
    assert np.array_equal(np.isnan(image.phase), ~(np.abs(z) > 0))
    assert (region[50, 30], region[50, 61], region[50, 80]) == (1, 0, 2)
    assert np.nanmax(np.abs(error_of(image.phase[:, :60], HILL[:, :60]))) < 1
    assert "regions" in repr(image) and len(pps.plot_image(z, image).axes) >= 4


@pytest.mark.parametrize("power", [0.02, 0.3])
def test_a_fault_is_cut_along_its_length(power):
    truth = 0.4 * (COLUMNS - 20).clip(0) * (48 + 10 * np.sin(COLUMNS / 20) < ROWS)
    image = pps.track_image(seen(truth, power))
    assert np.mean(np.abs(error_of(image.phase, truth)) > np.pi) < 0.015
    assert np.mean(image.region == 1) > 0.95


@pytest.mark.heavy
def test_a_closed_cliff_parts_the_regions_and_air_is_in_none():
    radius = np.hypot(ROWS - 48, COLUMNS - 48)
    truth = (radius < 14) * (15 + 0.4 * (COLUMNS - 48))  # It meets the table's phase in places.
    z = seen(truth, 0.01) - (radius > 34)
    for image in (pps.track_image(z), pps.track_image(np.angle(z))):
        region = np.asarray(image.region)
        assert np.all(region[radius < 9] > 1) and np.all(region[abs(radius - 24) < 4] == 1)
        assert np.mean(region[radius > 38] > 0) < 0.03
        for number in range(1, region.max() + 1):
            error = error_of(image.phase[region == number], truth[region == number])
            assert np.mean(np.abs(error) > np.pi) < 0.01


def test_a_border_outvotes_its_best_link():
    """Two halves, one of them three cycles up. The best link between them says that it is not."""
    rng = np.random.default_rng(0)
    level = rng.integers(-5, 6, (16, 12)) + 3.0 * (np.arange(16)[:, None] >= 8)
    steps = Links(np.diff(level, axis=0), np.diff(level, axis=1))
    votes = Links(*(rng.uniform(20, 30, x.shape) for x in steps))
    votes.down[7] = 1
    steps.down[7, 5], votes.down[7, 5] = steps.down[7, 5] - 3, 4
    found, dissent = jax.jit(own_settings(forests.summed_by_vote))(steps, votes)
    assert np.ptp(found - level) == 0
    np.testing.assert_allclose(dissent.down[7], 4 / 15)


@pytest.mark.parametrize(("level_part", "least", "most"), [(60, 0, 0), (32, 0.5, 1)])
def test_a_border_whose_vote_is_split_is_in_doubt(level_part, least, most):
    """Across a faint band, the surface is level at one end and a cycle higher at the other. The
    split goes unseen when one side reaches the band while the other is still in pieces."""
    rows, columns = np.mgrid[:64, :64]
    truth = 2 * np.pi * np.clip((columns - level_part + 4) / 8, 0, 1) * (rows >= 32)
    noises = hiss(np.random.default_rng(0), (32, *truth.shape), 0.1)
    trust = np.where(abs(rows - 31.5) < 1, 0.01, 1)
    unwrap = jax.jit(own_settings(lambda *given: whole_cycles(*given)[:2]))
    barriers = [unwrap(np.angle(np.exp(1j * truth) + noise), trust)[1] for noise in noises]
    assert least <= np.mean([b.down[30:33].any(axis=0).all() for b in barriers]) <= most


@pytest.mark.parametrize("form", [np.asarray, np.angle])
def test_intervals_allow_for_noise_that_neighbours_share(form):
    noise = ndimage.uniform_filter(hiss(np.random.default_rng(0), HILL.shape, 0.25), 5)
    image = pps.track_image(form(np.exp(0.2j * HILL) + noise))
    error = error_of(image.phase, 0.2 * HILL)
    assert np.mean(np.abs(error) < 1.96 * np.asarray(image.std)) > 0.85
    assert np.median(image.std) < 2 * error.std()


def test_looks_set_each_pixels_deviation_and_its_own_phase_can_be_kept():
    first, other = hiss(np.random.default_rng(0), (2, 16, *HILL.shape), 1.0)
    z = np.mean(first * np.conj(0.8 * first + 0.6 * other), axis=0) * np.exp(1j * HILL)
    image = pps.track_image(z, coherence=0.8, looks=16, denoise=False)
    np.testing.assert_allclose(
        error_of(image.phase, HILL), np.angle(z / np.exp(1j * HILL)), atol=1e-9
    )
    assert np.median(image.std) == pytest.approx(0.6 / 0.8 / np.sqrt(32), rel=0.1)


@pytest.mark.parametrize(("cycle", "kind"), [(4096, np.uint16), (360, float), (256, np.uint8)])
def test_other_units_than_radians_are_refused(cycle, kind):
    with pytest.raises(ValueError, match="no wrapped phase in radians"):
        pps.track_image((HILL / (2 * np.pi) % 1 * cycle).astype(kind))
    assert pps.track_image(HILL).ok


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


@pytest.mark.heavy
def test_the_command_takes_a_wrapped_tiff_and_a_stack_of_counts(command, scratch):
    tifffile.imwrite("a.tif", np.angle(seen(HILL)).astype(np.float32))
    assert command("image", "a.tif").exit_code == 0 and (scratch / "a-phase.png").exists()
    assert np.std(error_of(tifffile.imread("a-phase.tif"), HILL)) < 0.15
    np.save("counts.npy", pps.photons.simulate(jax.random.key(0), HILL, 5.0, 0.8))
    assert command("image", "counts.npy", "--out", "b.npy").exit_code == 0
    assert np.std(error_of(np.load("b.npy"), HILL)) < 0.15
    assert command("image", "counts.npy", "--out", "counts.npy").exit_code == 1


PLACE = [(33550, "d", 3, (30.0, 30.0, 0.0)), (34735, "H", 4, (1, 1, 0, 0)), (34737, "s", 0, "UTM|")]


@pytest.mark.heavy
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


@pytest.mark.parametrize("layout", ["separate", "contig"])
def test_one_mask_serves_every_band(tmp_path, layout):
    bands, is_seen = np.ones((4, 16, 20), np.uint16), np.tri(16, 20, dtype=bool)
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        stored = bands if layout == "separate" else np.moveaxis(bands, 0, -1)
        file.write(stored, photometric="minisblack", planarconfig=layout, metadata=None)
        file.write(is_seen, subfiletype=4, photometric="mask", metadata=None)
    found = read_image(tmp_path / "a.tif")
    for band in found if layout == "separate" else np.moveaxis(found, -1, 0):
        np.testing.assert_array_equal(np.isfinite(band), is_seen)


def test_an_image_or_a_scan_that_is_too_large_is_refused_at_once():
    with pytest.raises(ValueError, match="limit is 16,777,216 pixels"):
        pps.track_image(np.broadcast_to(np.complex64(1), (5000, 5000)))
    with pytest.raises(ValueError, match="limit is 524,288"):
        pps.track_phase(np.broadcast_to(np.complex64(1), 10**6), pps.JointSmoother(1.0))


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


@pytest.mark.parametrize("truth", [0.03 * COLUMNS**2, 5.5 * HILL], ids=["a ramp", "a hill"])
def test_no_region_goes_on_where_the_slope_passes_half_a_cycle(truth):
    noise = np.random.default_rng(0).normal(0, 0.07, (*truth.shape, 2)) @ [1, 1j]
    image = pps.track_image(np.exp(1j * truth) + noise)
    region, error = np.asarray(image.region), np.asarray(image.phase) - truth
    assert np.mean(region > 0) > 0.4
    assert all(np.ptp(error[region == k]) < np.pi for k in range(1, region.max() + 1))
