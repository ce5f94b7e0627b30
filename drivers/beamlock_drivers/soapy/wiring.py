"""Which channel of which device each antenna is on, and the settings that each has."""

from typing import TypeVar

from beamlock_drivers.settings import SoapySettings
from beamlock_drivers.soapy.device import Device
from beamlock_drivers.source import InputError

Value = TypeVar("Value", float, str)


def for_each_antenna(
    value: Value | tuple[Value, ...] | None, antennas: int, key: str, plural: str
) -> tuple[Value | None, ...]:
    if not isinstance(value, tuple):
        return (value,) * antennas
    if len(value) != antennas:
        raise InputError(
            f"source.{key} lists {len(value)} {plural}, but array.antennas is {antennas}"
        )
    return value


def wire(settings: SoapySettings, devices: list[Device], antennas: int) -> list[dict[int, int]]:
    """For each device, the antenna on each channel that is used."""
    sockets = [
        (index, channel)
        for index, device in enumerate(devices)
        for channel in range(device.count_channels())
    ]
    chosen = range(len(sockets)) if settings.channels is None else settings.channels
    if len(chosen) != antennas:
        offer = "the radios have" if settings.channels is None else "source.channels lists"
        raise InputError(
            f"array.antennas is {antennas}, but {offer} {len(chosen)} channels: "
            "list one for each antenna in source.channels"
        )
    wiring: list[dict[int, int]] = [{} for _ in devices]
    for antenna, number in enumerate(chosen):
        if not 0 <= number < len(sockets):
            raise InputError(
                f"source.channels lists {number}, but the radios have 0 to {len(sockets) - 1}"
            )
        index, channel = sockets[number]
        wiring[index][channel] = antenna
    for device, used in zip(devices, wiring, strict=True):
        if not used:
            raise InputError(f"no channel of {device.name!r} is used: drop it from source.devices")
    return wiring
