"""Directions in rooms simulated by pyroomacoustics, beside its own finders and a plain beam."""

import time

import numpy as np

import ppsjax as pps

from .common import report, seconds

RATE, SPEED, SAMPLES, TRIALS = 48_000, 343.0, 2048, 30
BAND = (2000, 8000)
TURNS = 2 * np.pi * np.arange(6) / 6
ARRAYS = {
    "line": np.stack([0.018 * np.arange(-2, 3), np.zeros(5)], 1),
    "ring": 0.0463 * np.stack([np.sin(TURNS), np.cos(TURNS)], 1),
}


def sweep():
    """10 ms across the band, with a tenth of it ramped at each end."""
    from scipy.signal import chirp, windows

    return windows.tukey(480, 0.2) * chirp(np.arange(480) / RATE, BAND[0], 0.01, BAND[1])


def heard(rng, positions, reverberation):
    """A record from a new room, with a direct path of unit amplitude, and its direction."""
    import pyroomacoustics as pra

    size = rng.uniform([5.5, 5.5, 2.6], [8, 7, 3.4])
    middle = size * [0.5, 0.5, 0] + rng.uniform([-0.5, -0.5, 0.9], [0.5, 0.5, 1.6])
    direction = rng.uniform(-1, 1) * (np.pi if np.ptp(positions[:, 1]) else np.pi / 3)
    distance = rng.uniform(1.2, 2)
    absorption = pra.inverse_sabine(reverberation, size)[0] if reverberation else 1.0
    # Reflections past the tenth arrive after the record has ended.
    room = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=10)
    source = middle + distance * np.array([np.sin(direction), np.cos(direction), 0])
    room.add_source(source, signal=np.pad(sweep(), (200, SAMPLES)))
    room.add_microphone_array((middle + np.pad(positions, ((0, 0), (0, 1)))).T)
    room.simulate()
    return distance * room.mic_array.signals[:, :SAMPLES], direction


def peak(grid, values):
    """The top of the parabola through the three highest neighbours."""
    k = np.clip(np.argmax(values), 1, len(grid) - 2)
    before, at, after = np.log(values[k - 1 : k + 2])
    shift = np.clip((before - after) / (2 * (before - 2 * at + after)), -1, 1)
    return grid[k] + shift * (grid[k + 1] - grid[k])


def peers(y, positions):
    """Each is told the band, as ours is, and searches every half degree."""
    import pyroomacoustics as pra

    widest = 180 if np.ptp(positions[:, 1]) else 90
    grid = np.radians(np.arange(-widest, widest, 0.5))

    def by(finder):
        doa = finder(positions.T, RATE, 256, c=SPEED, azimuth=np.pi / 2 - grid)
        frames = pra.transform.stft.analysis(y.T, 256, 128, win=pra.hann(256)).T
        doa.locate_sources(frames, freq_range=BAND)
        return peak(np.pi / 2 - doa.grid.azimuth, doa.grid.values)

    def delay_and_sum():
        hertz = np.fft.rfftfreq(SAMPLES, 1 / RATE)
        inside = (hertz > BAND[0]) & (hertz < BAND[1])
        leads = np.stack([np.sin(grid), np.cos(grid)], 1) @ positions.T / SPEED
        steering = np.exp(-2j * np.pi * leads[..., None] * hertz[inside])
        return peak(grid, np.sum(abs(np.sum(steering * np.fft.rfft(y)[:, inside], 1)) ** 2, 1))

    return {
        "SRP-PHAT": lambda: by(pra.doa.SRP),
        "MUSIC": lambda: by(pra.doa.MUSIC),
        "delay-and-sum": delay_and_sum,
    }


def rooms(seed):
    rng = np.random.default_rng(seed)
    for name, positions in ARRAYS.items():
        is_line = name == "line"
        array = (
            pps.LinearArray(positions[:, 0], SPEED)
            if is_line
            else pps.SensorArray(positions, SPEED)
        )
        taken = {}
        for reverberation in (0, 0.2, 0.5):
            clean, truth = map(
                np.array, zip(*(heard(rng, positions, reverberation) for _ in range(TRIALS)))
            )
            for snr_db in (-10, 0, 10, 20):
                y = clean + rng.normal(size=clean.shape) * np.sqrt(0.5 / 10 ** (snr_db / 10))
                begun = time.perf_counter()
                fit = pps.estimate_array(
                    y, 2, array=array, sample_rate=RATE, band=np.divide(BAND, RATE)
                )
                taken.setdefault("ours", []).append((time.perf_counter() - begun) / TRIALS)
                found = {"ours": np.asarray(fit.direction)}
                for record in y:
                    for peer, run in peers(record, positions).items():
                        begun = time.perf_counter()
                        found.setdefault(peer, []).append(run())
                        taken.setdefault(peer, []).append(time.perf_counter() - begun)
                errors = {k: np.angle(np.exp(1j * (x - truth))) for k, x in found.items()}
                ours, *others = (np.degrees(np.sqrt(np.mean(e**2))) for e in errors.values())
                covers = abs(errors["ours"]) < 1.96 * np.sqrt(fit.direction_variance)
                print(
                    f"{name}, {reverberation} s, {snr_db} dB: RMS degrees",
                    *(f"{k} {x:.2f}," for k, x in zip(errors, (ours, *others))),
                    f"ok {np.mean(fit.ok):.0%},",
                    f"of which covered {covers[np.asarray(fit.ok)].mean():.0%}",
                )
                report("  ours over the best other", ours / min(others), high=0.6)
        for method, times in taken.items():
            report(f"{name}, {method}: ms a record", 1e3 * np.median(times))


def sensors(seed):
    """How the time of one pulse's fit grows with the sensors of a ring."""
    rng, taken = np.random.default_rng(seed), []
    for count in (8, 32, 128):
        turns = 2 * np.pi * np.arange(count) / count
        ring = 0.1 * np.stack([np.sin(turns), np.cos(turns)], 1)
        t = np.arange(SAMPLES) - 500 + ring[:, 1:] * RATE / SPEED
        y = np.interp(t, np.arange(480), sweep()) + 0.3 * rng.normal(size=(8, count, SAMPLES))
        settings = {"array": pps.SensorArray(ring, SPEED), "sample_rate": RATE}
        taken += seconds(lambda y=y, settings=settings: pps.estimate_array(y, 2, **settings))
        report(f"{count} sensors: ms a record", 1e3 * taken[-1] / len(y))
    report("  128 over 32", taken[2] / taken[1], high=4.5)


GROUPS = {"rooms": rooms, "sensors": sensors}
