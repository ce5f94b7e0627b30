"""Two users talk at once, and the library decodes both from a NumPy array."""

import numpy as np

import beamlock

config = beamlock.parse_config(
    {
        "waveform": {"sample_rate_hz": 1e6},
        "array": {"antennas": 16},
        "users": [{"id": 1}, {"id": 2}],
    }
)

# Noise as [instant, antenna]; then each user's frame, with a CFO, as a plane wave.
rng = np.random.default_rng(0)
samples = 0.1 * (rng.standard_normal((2000, 16)) + 1j * rng.standard_normal((2000, 16)))
for user, text, angle_deg, cfo in [(1, b"hello", 60, 0.15), (2, b"world", 110, -0.3)]:
    frame = beamlock.Transmitter(config, user).frame(text)
    instants = 500 + np.arange(frame.size)
    turned = frame * np.exp(2j * np.pi * cfo * instants / config.waveform.fft_size)
    wave = np.exp(-1j * np.pi * np.arange(16) * np.cos(np.radians(angle_deg)))
    samples[instants] += np.outer(turned, wave)

for found in beamlock.Receiver(config).decode(samples.astype(np.complex64)):
    for heard in found.users:
        print(f"user {heard.user} at {heard.doa_deg:.0f}°, CFO {heard.cfo:+.2f}: {heard.payload}")
