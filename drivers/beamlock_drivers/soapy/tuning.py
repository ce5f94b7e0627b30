"""Sets a device's references, and each channel's rate, port, frequency and gain."""

import contextlib
import logging
import time
from collections.abc import Iterable, Mapping

from beamlock_drivers.settings import SoapySettings
from beamlock_drivers.soapy.clocks import SECOND_NS, hardware_time_ns, has_shared_time
from beamlock_drivers.soapy.device import Device, RadioError
from beamlock_drivers.soapy.library import TX
from beamlock_drivers.soapy.modules import parse_keywords
from beamlock_drivers.source import InputError, same_rate

_log = logging.getLogger(__name__)

_LOCK_TIMEOUT_S = 2.0  # a reference PLL locks in well under a second
_LOCK_POLL_S = 0.05
_TUNING_TOLERANCE_HZ = 100.0  # above a synthesizer's step, and far below a carrier spacing
_GAIN_TOLERANCE_DB = 1.0  # the usual step of a gain
_TUNING_LEAD_S = 0.2  # for a timed command to reach every device
_SETTLING_S = 0.05  # for the synthesizers to lock after it

# A LimeSDR starts on its low-band ports at any frequency. For each direction: the high-band port,
# and where it takes over, in the gap between the bands that LimeSuite states.
_LIME_HIGH_BAND = (("BAND2", 1.95e9), ("LNAH", 1.5e9))


def prepare(device: Device, settings: SoapySettings) -> None:
    """Write the device's settings, choose its references, and wait for them to lock."""
    for key, value in parse_keywords(settings.device_settings).items():
        device.call("writeSetting", key, value)
    if "num_recv_frames" in settings.stream_args:
        _log.warning("num_recv_frames is a device argument: move it from stream_args to devices")
    for key, kind in (("clock_source", "Clock"), ("time_source", "Time")):
        if (source := getattr(settings, key)) is None:
            continue
        _check_offered(device, key, source, device.names(f"list{kind}Sources"))
        try:
            device.call(f"set{kind}Source", source)
        except RadioError as error:
            if "cannot be both" not in str(error):
                raise
            raise InputError(
                f"the radio {device.name!r} has one reference input, for a clock or for a PPS: "
                "leave clock_source out, and it disciplines its clock by the PPS"
            ) from None
    if settings.clock_source not in (None, "internal"):
        _await_lock(device, settings)


def tune(
    device: Device,
    channel: int,
    settings: SoapySettings,
    sample_rate_hz: float,
    *,
    port: str | None,
    gain_db: float | None,
) -> float:
    """Set one channel up, and return the sample rate that it really has."""
    where = (device.direction, channel)
    device.call("setSampleRate", *where, sample_rate_hz)
    actual_hz = float(device.call("getSampleRate", *where))
    if not same_rate(actual_hz, sample_rate_hz):
        raise InputError(
            f"waveform.sample_rate_hz is {sample_rate_hz:.10g}, but the radio {device.name!r} "
            f"runs at {actual_hz:.10g}: choose a rate that it has, for all radios"
        )
    _choose_port(device, channel, port, settings.center_frequency_hz)
    if settings.bandwidth_hz is not None:
        device.call("setBandwidth", *where, settings.bandwidth_hz)
    _set_frequency(device, channel, settings)
    if settings.lo_offset_hz:
        _offset_oscillator(device, channel, settings)
    tuned_hz = device.call("getFrequency", *where)
    if abs(tuned_hz - settings.center_frequency_hz) > _TUNING_TOLERANCE_HZ:
        _warn_differs(device, channel, "center_frequency_hz", tuned_hz)
    _set_gain(device, channel, gain_db)
    return actual_hz


def tune_together(channels: Mapping[Device, Iterable[int]], settings: SoapySettings) -> None:
    """Tune once more, by a command that all devices carry out at one instant of their clocks."""
    devices = list(channels)
    for device in devices:
        # UHD owns to "PPS" only, though it takes "CMD". Others would take it for the time itself.
        if not any(device.call("hasHardwareTime", what) for what in ("CMD", "PPS")):
            raise InputError(f"the radio {device.name!r} has no timed commands: drop timed_tuning")
    if len(devices) > 1 and not has_shared_time(settings.time_source):
        raise InputError('timed_tuning of several radios needs a PPS: set time_source = "external"')
    lead_s = _TUNING_LEAD_S * (1 + len(devices) / 4)
    due_ns = hardware_time_ns(devices[0]) + round(lead_s * SECOND_NS)
    due_s = time.monotonic() + lead_s
    for device in devices:
        device.call("setHardwareTime", due_ns, "CMD")
        try:
            for channel in channels[device]:
                _set_frequency(device, channel, settings)
        finally:
            with contextlib.suppress(RadioError):
                device.call("setHardwareTime", 0, "CMD")
    if time.monotonic() > due_s:
        raise RadioError("the timed tuning reached the radios too late")
    time.sleep(max(0, due_s - time.monotonic()) + _SETTLING_S)


def _await_lock(device: Device, settings: SoapySettings) -> None:
    if "ref_locked" not in device.names("listSensors"):
        return
    deadline_s = time.monotonic() + _LOCK_TIMEOUT_S
    while device.text("readSensor", "ref_locked") != "true":
        if time.monotonic() > deadline_s:
            raise RadioError(
                f"the radio {device.name!r} does not lock to clock_source "
                f"{settings.clock_source!r}: check the reference and its cable"
            )
        time.sleep(_LOCK_POLL_S)


def _choose_port(device: Device, channel: int, port: str | None, frequency_hz: float) -> None:
    offered = device.names("listAntennas", device.direction, channel)
    high_band, from_hz = _LIME_HIGH_BAND[device.direction]
    if port is None and high_band in offered and "Auto" not in offered and frequency_hz >= from_hz:
        port = high_band
        _log.info("channel %d of %r uses its high-band port, %s", channel, device.name, port)
    if port is not None:
        _check_offered(device, "antenna_port", port, offered)
        device.call("setAntenna", device.direction, channel, port)


def _set_frequency(device: Device, channel: int, settings: SoapySettings) -> None:
    offset = f"OFFSET={settings.lo_offset_hz!r}" if settings.lo_offset_hz else ""
    with device.keywords(",".join(filter(None, (settings.tune_args, offset)))) as arguments:
        device.call(
            "setFrequency", device.direction, channel, settings.center_frequency_hz, arguments
        )


def _offset_oscillator(device: Device, channel: int, settings: SoapySettings) -> None:
    """LimeSuite ignores the OFFSET argument, but its two mixers can be set one by one."""
    where = (device.direction, channel)
    if not {"RF", "BB"} <= set(device.names("listFrequencies", *where)):
        raise InputError(f"the radio {device.name!r} has no digital mixer: drop lo_offset_hz")
    moved_hz = device.call("getFrequencyComponent", *where, "RF") - settings.center_frequency_hz
    if abs(moved_hz) > abs(settings.lo_offset_hz) / 2:
        return
    with device.keywords(settings.tune_args) as arguments:
        oscillator_hz = settings.center_frequency_hz + settings.lo_offset_hz
        device.call("setFrequencyComponent", *where, "RF", oscillator_hz, arguments)
        rest_hz = settings.center_frequency_hz - device.call("getFrequencyComponent", *where, "RF")
        device.call("setFrequencyComponent", *where, "BB", rest_hz, arguments)


def _set_gain(device: Device, channel: int, gain_db: float | None) -> None:
    where = (device.direction, channel)
    # An automatic gain would change within frames, and differently on each antenna.
    if device.call("hasGainMode", *where):
        device.call("setGainMode", *where, False)
    if gain_db is not None:
        device.call("setGain", *where, gain_db)
        if abs((actual_db := device.call("getGain", *where)) - gain_db) > _GAIN_TOLERANCE_DB:
            _warn_differs(device, channel, "gain_db", actual_db)
    elif device.direction == TX:
        # Only its owner knows what is on the other end of the cable, so it is not raised here.
        span = device.call("getGainRange", *where)
        if device.call("getGain", *where) <= max(span.minimum, 0) < span.maximum:
            _log.warning(
                "%r has no transmit gain, and may not be heard: give --gain-db, up to %g",
                *(device.name, span.maximum),
            )


def _check_offered(device: Device, key: str, value: str, offered: list[str]) -> None:
    if value not in offered:
        remedy = f"use {' or '.join(map(repr, offered))}" if offered else "leave it out"
        raise InputError(f"the radio {device.name!r} has no {key} {value!r}: {remedy}")


def _warn_differs(device: Device, channel: int, key: str, actual: float) -> None:
    _log.warning("channel %d of %r took %s as %.10g", channel, device.name, key, actual)
