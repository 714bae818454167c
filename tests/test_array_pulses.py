"""Real pulses, with true delays, on arrays of any shape."""

import csv
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile

import ppsjax as pps

N, RATE, SPEED, SD = 1024, 48_000.0, 343.0, 0.1
TURNS = 2 * np.pi * np.arange(6) / 6
RING = 0.0463 * np.stack([np.sin(TURNS), np.cos(TURNS)], 1)
CORNERS = 0.02 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
ANGLES = np.linspace(-3, 3, 12)
FIXTURES = Path(__file__).parent / "fixtures"


def pulse(t):
    u = (t - 300) / 480
    return np.sin(np.pi * u.clip(0, 1)) ** 2 * np.cos(2 * np.pi * (20 * u + 30 * u**2))


def leads(positions, direction, elevation=0.0):
    level = np.cos(elevation)
    x, y, z = (
        level * np.sin(direction),
        level * np.cos(direction),
        np.sin(elevation) + 0 * direction,
    )
    return np.stack([x, y, z], -1)[..., : positions.shape[1]] @ positions.T * RATE / SPEED


def heard(early):
    return pulse(np.arange(N) + early[..., None])


def noisy(clean):
    return clean + SD * np.random.default_rng(0).normal(size=clean.shape)


def fit_on(positions, y, **options):
    array = pps.SensorArray(positions, SPEED)
    return pps.estimate_array(y, 2, array=array, sample_rate=RATE, **options)


def sigmas(fit, direction):
    return np.angle(np.exp(1j * (np.asarray(fit.direction) - direction))) / np.sqrt(
        fit.direction_variance
    )


def test_a_ring_with_unequal_gains_and_offsets_is_near_the_closed_form_bound():
    gains = np.array([0.8, 1.2, 1, 0.9, 1.1, 1])[:, None]
    fit = fit_on(RING, noisy(gains * heard(leads(RING, ANGLES)) + gains))
    energy = np.sum(np.gradient(pulse(np.arange(0, N, 0.01)), 0.01) ** 2) * 0.01
    bound = SD**2 / (energy * np.sum(leads(RING, np.array(0.0)) ** 2))
    assert np.all(fit.ok) and not np.any(fit.mirrored) and np.all(abs(sigmas(fit, ANGLES)) < 4)
    assert np.median(fit.direction_variance) / bound == pytest.approx(1.1, abs=0.3)
    np.testing.assert_allclose(fit.coeffs[:, 2], 30 / 480**2, rtol=0.01)


def test_a_reflection_never_gives_a_confident_wrong_direction_and_noise_gives_none():
    direct = heard(leads(RING, ANGLES))
    near = fit_on(RING, noisy(direct + 0.5 * heard(leads(RING, ANGLES + 0.4) - 5)))
    assert np.sum(np.asarray(near.ok) & (abs(sigmas(near, ANGLES)) > 4)) <= 1
    late = fit_on(RING, noisy(direct + 0.6 * heard(leads(RING, ANGLES + 1.5) - 150)))
    assert np.mean(late.ok) > 0.8 and np.median(abs(late.direction - ANGLES)) < 0.01
    assert not np.any(fit_on(RING, noisy(0 * direct)).ok)


@pytest.mark.heavy
def test_a_band_shuts_out_a_hum_and_may_touch_the_pulse():
    hum = 3 * np.cos(2 * np.pi * 600 / RATE * (np.arange(N) + leads(RING, ANGLES + 2)[..., None]))
    fit = fit_on(RING, noisy(heard(leads(RING, ANGLES)) + hum), band=(2e3 / RATE, 8e3 / RATE))
    assert np.mean(fit.ok) > 0.9 and np.all(abs(sigmas(fit, ANGLES))[np.asarray(fit.ok)] < 4)


@pytest.mark.heavy
def test_an_onset_that_holds_no_chirp_never_stands_for_the_pulse():
    """Cut off in a loud hum, an onset's best candidate can seem louder than the whole pulse."""
    angles = np.linspace(-3, 3, 60)
    hum = 3 * np.cos(2 * np.pi * 600 / RATE * (np.arange(N) + leads(RING, angles)[..., None]))
    fit = fit_on(RING, noisy(heard(leads(RING, angles)) + hum), band=(1.5e3 / RATE, 9e3 / RATE))
    assert np.all(fit.ok) and np.all(fit.extent[:, 1] > 600)


def test_a_tone_on_a_wide_ring_has_grating_lobes():
    square = 4 * SPEED / RATE * np.array([[0, 0], [0, 1], [1, 1], [1, 0], [2, 0], [2, 1]])
    tone = np.cos(2 * np.pi * 0.25 * (np.arange(N) + leads(square, np.array(0.0))[:, None]))
    assert fit_on(square, noisy(tone)).status.name == "SPATIAL_ALIAS"


def test_elevation_and_the_two_sides_of_a_plane():
    fit = fit_on(CORNERS, noisy(heard(leads(CORNERS, np.array(2.0), -0.6))))
    assert fit.ok and not fit.mirrored
    assert (fit.direction, fit.elevation) == pytest.approx((2.0, -0.6), abs=0.02)
    flat = CORNERS * [1, 1, 0]
    with pytest.warns(UserWarning, match="in a plane"):
        fit = fit_on(flat, noisy(heard(leads(flat, np.array(2.0), -0.6))))
    assert fit.mirrored and (fit.direction, fit.elevation) == pytest.approx((2.0, 0.6), abs=0.04)


def test_the_bound_in_space_matches_its_closed_form():
    array = pps.SensorArray(CORNERS, SPEED)
    signal = pps.ArraySignal([0, 0.1], 0.7, array=array, sample_rate=RATE, elevation=0.4)
    early = leads(CORNERS, np.array(0.7), 0.4)
    expected = np.exp(0.2j * np.pi * (np.arange(64) + early[:, None]))
    np.testing.assert_allclose(signal(np.arange(64)), expected, atol=1e-12)
    bound = pps.crb(signal, pps.GaussianNoise(1.0), 64)
    level = 1 / (2 * 64 * (0.2 * np.pi) ** 2 * np.sum(early**2))
    assert bound.elevation == pytest.approx(level, rel=1e-6)
    assert bound.direction == pytest.approx(level / np.cos(0.4) ** 2, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pps.SensorArray([[0, 0], [1, 1], [0, 1], [0, 0]], SPEED), "sensor 3 repeats"),
        (lambda: pps.SensorArray([0, 1, 2], SPEED), "LinearArray takes"),
        (lambda: fit_on(RING, np.ones((5, N))), "6 positions but there are 5 channels"),
        (lambda: fit_on(RING, np.ones((6, N)), method=pps.JAHOCE()), "line"),
        (lambda: fit_on(RING, np.ones((6, N)), method=pps.ArrayEKF()), "line"),
    ],
)
def test_unusable_geometry_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.heavy
def test_the_direction_has_a_gradient_in_the_positions():
    y = noisy(heard(leads(RING, np.array(1.0))))
    slopes = np.asarray(jax.grad(lambda positions: fit_on(positions, y).direction)(RING))
    # Turning the array turns the direction with it, and moving the array changes nothing.
    assert np.sum(slopes * RING[:, ::-1] * np.array([1, -1])) == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(np.sum(slopes, axis=0), 0, atol=1e-3)


def test_find_gives_each_event_its_direction(command):
    angles = np.array([-2.0, 0.5])
    night = np.hstack(np.pad(heard(leads(RING, angles)), ((0, 0), (0, 0), (2000, 2000))))
    soundfile.write("a.wav", noisy(night).T / 2, int(RATE))
    np.savetxt("ring.csv", RING, delimiter=",", header="x,y", comments="")
    shutil.copy(FIXTURES / "labels-0.3" / "array.csv", "a.csv")
    shutil.copy(FIXTURES / "tracks-0.3.csv", "tracks.csv")
    flags = (
        "--positions",
        "ring.csv",
        "--speed",
        SPEED,
        "--out",
        "a.csv",
        "--tracks",
        "tracks.csv",
    )
    assert command("find", "a.wav", *flags).exit_code == 0
    with open("a.csv", newline="") as file:
        found = [float(row["direction_deg"]) for row in csv.DictReader(file)]
    assert found == pytest.approx(np.degrees(angles), abs=1)


def test_an_event_in_a_ringing_room_takes_its_direction_from_its_onset(scratch):
    """The echoes have eight times the direct path's energy, and most come from one side."""
    rng, n = np.random.default_rng(0), np.arange(40_000)
    y = pulse(n - 20_000 + leads(RING, np.array(0.5))[:, None])
    for delay, direction in zip(rng.uniform(300, 2500, 60), rng.normal(2.5, 0.5, 60)):
        early = leads(RING, np.array(direction))[:, None] - delay
        y += 0.7 * np.exp(-delay / 2000) * pulse(n - 20_000 + early)
    soundfile.write("a.wav", noisy(10 * y).T / 50, int(RATE))
    first = pps.find("a.wav", array=pps.SensorArray(RING, SPEED))[0]
    assert first.direction == pytest.approx(0.5, abs=0.05)


@pytest.mark.heavy
def test_a_spec_sweeps_a_tetrahedron_to_its_bound(scratch):
    Path("a.toml").write_text(f"""
        trials = 64
        methods = ["default"]
        grid = {{ snr_db = [10] }}
        [signal]
        name = "ArrayChirps"
        coeffs = [0.1, 0.1, 1e-4]
        direction_deg = 120.0
        elevation_deg = 20.0
        sensors = 4
        samples = 256
        sample_rate = {RATE}
        exact_delays = true
        array = {{ name = "SensorArray", positions = {CORNERS.tolist()}, speed = {SPEED} }}
    """)
    rows = pps.run_study(pps.load_study("a.toml"), progress=False).rows
    ratios = {row["parameter"]: row["mse_over_crb"] for row in rows}
    assert 0.5 < ratios["direction"] < 1.7 and 0.5 < ratios["elevation"] < 1.7
