"""Sets the sample counters of radios to Unix time, so that all of them agree."""

import logging
import time
from collections.abc import Sequence

from beamlock_drivers.soapy.device import Device, RadioError

_log = logging.getLogger(__name__)

SECOND_NS = 1_000_000_000
_PPS_TIMEOUT_S = 1.5
_OWN_SOURCES = (None, "internal", "none")


def has_shared_time(time_source: str | None) -> bool:
    return time_source not in _OWN_SOURCES


def hardware_time_ns(device: Device, what: str = "") -> int:
    return int(device.call("getHardwareTime", what))


def set_clocks(devices: Sequence[Device], time_source: str | None) -> bool:
    """Whether the devices have clocks.

    With a PPS signal they agree to the sample; without, as well as the host can time its calls.
    """
    if not all(device.call("hasHardwareTime", "") for device in devices):
        return False
    on_pps = all(device.call("hasHardwareTime", "PPS") for device in devices)
    if len(devices) > 1 and not (on_pps and has_shared_time(time_source)):
        _log.warning(
            "the radios share no PPS, so their samples may be far apart in time: "
            'feed them one, and set source.time_source = "external"'
        )
    if on_pps and (len(devices) > 1 or has_shared_time(time_source)):
        _set_on_pps(devices)
    else:
        for device in devices:
            device.call("setHardwareTime", time.time_ns(), "")
    return True


def _set_on_pps(devices: Sequence[Device]) -> None:
    # Right after an edge there is a whole second in which to reach every device.
    _await_edge(devices[0])
    edge_s = time.monotonic()
    next_second_ns = (round(time.time()) + 1) * SECOND_NS
    for device in devices:
        device.call("setHardwareTime", next_second_ns, "PPS")
    time.sleep(max(0, edge_s + 1.05 - time.monotonic()))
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
        time.sleep(0.01)


def _no_pps(device: Device) -> RadioError:
    return RadioError(f"the radio {device.name!r} sees no PPS: check time_source and the cable")
