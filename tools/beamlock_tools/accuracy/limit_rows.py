"""One fault at a time, turned up until the receiver fails."""

from collections.abc import Iterator
from dataclasses import replace

from beamlock_tools.accuracy.lab_rows import lab_scene
from beamlock_tools.accuracy.row import Row
from beamlock_tools.simulator import Frontend, OneRing, Scene, Tone


def _row(name: str, value: float, description: str, scene: Scene) -> Row:
    return Row(f"{name}@{value:g}", description, [replace(scene, frames=100)], is_limit=True)


def limit_rows() -> Iterator[Row]:
    plain = lab_scene()
    prefix = plain.config.waveform.cyclic_prefix
    for past in (0, 2, 4, 6, 8, 12):
        scene = replace(plain, channel=OneRing(taps=prefix + 1 + past))
        yield _row("echo", past, f"equal taps until {past} samples past the prefix", scene)
    for hz in (800, 1200, 1800, 2400, 3600):
        scene = replace(plain, channel=OneRing(doppler_hz=hz))
        yield _row("doppler", hz, f"Doppler spread of {hz} Hz", scene)
    for gain_db in (1, 2, 4, 5, 6, 8):
        phase_deg = 5 * gain_db
        fault = f"IQ imbalance of {gain_db:g} dB and {phase_deg:g}°"
        scene = lab_scene(iq_gain_db=gain_db, iq_phase_deg=phase_deg)
        yield _row("iq-sender", gain_db, f"{fault} in each sender", scene)
        scene = replace(plain, frontend=Frontend(iq_gain_db=gain_db, iq_phase_deg=phase_deg))
        yield _row("iq-receiver", gain_db, f"{fault} in the array", scene)
    for degrees in (10, 15, 20, 30):
        scene = lab_scene(phase_noise_deg=degrees)
        yield _row("phase-noise", degrees, f"phase wanders {degrees}° a block", scene)
    for ppm in (200, 400, 700, 1000):
        scene = lab_scene(clock_ppm=(-ppm, ppm), delay_samples=3)
        yield _row("clock", ppm, f"sample clocks within ±{ppm} ppm", scene)
    for power_db in (30, 40, 50, 60):
        scene = replace(plain, tones=(Tone(37.3, power_db, 100),))
        yield _row("jammer", power_db, f"a tone {power_db} dB over the noise", scene)
    for snr_db in (4, 2, 0, -2, -4):
        yield _row("snr", snr_db, f"{snr_db} dB", lab_scene(snr_db=snr_db))
