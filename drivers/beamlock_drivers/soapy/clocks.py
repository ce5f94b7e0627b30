"""Sets the sample counters of radios to Unix time, so that all of them agree."""

import contextlib
import logging
import time
from collections.abc import Iterator, Sequence

from beamlock_drivers.soapy.device import Device, RadioError

_log = logging.getLogger(__name__)

SECOND_NS = 1_000_000_000
_PPS_TIMEOUT_S = 1.5  # an edge comes every second
_PPS_POLL_S = 0.01
_PAST_EDGE_S = 1.05  # from one edge until the next has surely been latched
_TICK_WAIT_S = 0.002  # many ticks of any clock that runs freely
_OWN_SOURCES = (None, "internal", "none")


def has_shared_time(time_source: str | None) -> bool:
    return time_source not in _OWN_SOURCES


def hardware_time_ns(device: Device, what: str = "") -> int:
    return int(device.call("getHardwareTime", what))


def clock_runs(device: Device) -> bool:
    """Whether it has a time that advances now. A LimeSDR's does so only while it receives."""
    if not device.call("hasHardwareTime", ""):
        return False
    before_ns = hardware_time_ns(device)
    time.sleep(_TICK_WAIT_S)
    return hardware_time_ns(device) != before_ns


@contextlib.contextmanager
def setting_clocks(devices: Sequence[Device], time_source: str | None) -> Iterator[bool]:
    """Sets the clocks around the opening of the streams. Yields whether all of them run.

    With a PPS signal they agree to the sample; without, as well as the host can time its calls.
    The order matters. Setting a bladeRF's time turns its packet headers on, behind the back of a
    stream that is open. Opening a USRP's stream may change its master clock, and so its time.
    A clock that stands still is left alone, since its timestamps would not follow.
    """
    running = all(map(clock_runs, devices))
    take_pps = running and all(device.call("hasHardwareTime", "PPS") for device in devices)
    if len(devices) > 1 and not (take_pps and has_shared_time(time_source)):
        _log.warning(
            "the radios share no PPS, so their samples may be far apart in time: %s",
            'feed them one, and set source.time_source = "external"'
            if take_pps
            else "these cannot take one, and make no array; see docs/radios.md",
        )
    if running and not take_pps:
        _set_now(devices)
    yield running
    if take_pps and (len(devices) > 1 or has_shared_time(time_source)):
        _set_on_pps(devices)
    elif take_pps:
        _set_now(devices)


def _set_now(devices: Sequence[Device]) -> None:
    for device in devices:
        device.call("setHardwareTime", time.time_ns(), "")


def _set_on_pps(devices: Sequence[Device]) -> None:
    # Right after an edge there is a whole second in which to reach every device.
    _await_edge(devices[0])
    edge_s = time.monotonic()
    next_second_ns = (round(time.time()) + 1) * SECOND_NS
    for device in devices:
        device.call("setHardwareTime", next_second_ns, "PPS")
    time.sleep(max(0, edge_s + _PAST_EDGE_S - time.monotonic()))
    for device in devices:
        # A device that missed the edge is a second or more away from where it should be.
        expected_ns = next_second_ns + round((time.monotonic() - edge_s - 1) * SECOND_NS)
        if abs(hardware_time_ns(device) - expected_ns) > SECOND_NS // 2:
            raise _no_pps(device)


def _await_edge(device: Device) -> None:
    last_edge_ns = hardware_time_ns(device, "PPS")
    deadline_s = time.monotonic() + _PPS_TIMEOUT_S
    while True:
        overdue = time.monotonic() > deadline_s
        if hardware_time_ns(device, "PPS") != last_edge_ns:
            return
        if overdue:
            raise _no_pps(device)
        time.sleep(_PPS_POLL_S)


def _no_pps(device: Device) -> RadioError:
    return RadioError(f"the radio {device.name!r} sees no PPS: check time_source and the cable")
