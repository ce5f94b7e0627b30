"""A calibration from the channels that a running daemon publishes, so with no retune."""

import time

import numpy as np

from beamlock import Channel, Config, Subscriber, Telemetry
from beamlock.antennas.calibration import Errors, load_calibration
from beamlock.antennas.shapes import stated_shape
from beamlock.standards import describe
from beamlock_drivers.source import InputError
from beamlock_tools.lab.calibrate import ArrayEstimate, Band, fit_antennas, frames_wanted
from beamlock_tools.lab.sounding import FrameResponse

# A daemon sends its status every second.
_STATUS_WAIT_S = 3.0


def calibrate_from_daemon(
    subscriber: Subscriber,
    config: Config,
    user: int,
    bearing_deg: tuple[float, float],
    patience_s: float,
) -> ArrayEstimate:
    """`config` is the daemon's. It listens for enough frames, or else for `patience_s`."""
    if config.array.reference_user is not None:
        raise InputError(
            "this daemon's reference user calibrates its channels already: "
            "for a file, run it without array.reference_user"
        )
    heard = _listen(subscriber, user, frames_wanted(config), patience_s)
    # The file must hold what the daemon has undone too. Only a status tells whether it has.
    deadline_s = time.monotonic() + _STATUS_WAIT_S
    while subscriber.status is None and time.monotonic() < deadline_s:
        subscriber.receive(0.1)
    file, status = config.array.calibration, subscriber.status
    if status is None or status.calibrated != bool(file):
        raise InputError(
            "cannot tell which calibration the daemon applies: give --config its own set-up"
        )
    wave = stated_shape(config.array).wave(*bearing_deg)
    undone = Errors(np.ones_like(wave), np.zeros(wave.size))
    if file:
        undone = load_calibration(file, config).errors
    last, waveform = heard[-1][0], config.waveform
    standard = describe(config)
    carriers = standard.carriers(config, last.carriers)
    if (last.carriers, last.antennas) != (carriers.size, wave.size):
        raise InputError(
            f"the daemon's channels have {last.carriers} carriers and {last.antennas} antennas, "
            f"not {carriers.size} and {wave.size}: give --config its own set-up"
        )
    soundings = [
        FrameResponse(channel.response, cfo)
        for channel, cfo in heard
        if channel.response.shape == last.response.shape
    ]
    noise = (last.noise_power or 0.0) * carriers.size / waveform.fft_size
    band = Band(carriers, waveform.fft_size)
    return fit_antennas(soundings, band, wave, undone, noise / standard.frame_blocks(config))


def _listen(
    subscriber: Subscriber, user: int, frames: int, patience_s: float
) -> list[tuple[Channel, float]]:
    """Channels, each with the user's CFO."""
    heard: list[tuple[Channel, float]] = []
    latest: Telemetry | None = None
    deadline_s = time.monotonic() + patience_s
    while len(heard) < frames and not subscriber.ended and time.monotonic() < deadline_s:
        message = subscriber.receive(deadline_s - time.monotonic())
        if isinstance(message, Telemetry):
            latest = message
        elif isinstance(message, Channel) and latest and np.isfinite(message.response).all():
            heard.append((message, latest.cfo or 0.0))
    if heard:
        return heard
    if latest:
        raise InputError("the daemon publishes no channels: set publish.channels = true")
    if subscriber.status:
        raise RuntimeError(f"the daemon does not hear user {user}: start its transmitter")
    raise RuntimeError(f"no daemon answered in {patience_s:g} s: check the endpoint and the keys")
