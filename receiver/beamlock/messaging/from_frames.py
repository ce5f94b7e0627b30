"""A decoded frame as messages."""

import math
from collections.abc import Iterator

from beamlock.config import Config
from beamlock.messaging.messages import Channel, Packet, Result, Symbols, Telemetry
from beamlock.results import Frame


def to_results(frame: Frame, number: int, time_ns: int | None, config: Config) -> Iterator[Result]:
    """They still lack their `seq`. `time_ns` is the hardware time of the frame's `sample`."""
    sample, carrier_spacing_hz = int(frame.sample), config.waveform.carrier_spacing_hz
    for heard in frame.users:
        user = int(heard.user)
        yield Telemetry(
            user=user,
            frame=number,
            sample=sample,
            cfo=_known(heard.cfo),
            cfo_hz=_known(heard.cfo * carrier_spacing_hz),
            training_cfo=_known(heard.training_cfo),
            doa_deg=_known(heard.doa_deg),
            elevation_deg=_known(heard.elevation_deg),
            arrival=_known(heard.arrival),
            direct_doa_deg=_known(heard.direct_doa_deg),
            direct_elevation_deg=_known(heard.direct_elevation_deg),
            side_uncertain=None if heard.side_uncertain is None else bool(heard.side_uncertain),
            rate_mbps=_known(heard.rate_mbps),
            mcs=_whole(heard.mcs),
            spread_deg=_known(heard.spread_deg),
            snr_db=_known(heard.snr_db),
            sinr_db=_known(heard.sinr_db),
            evm=_known(heard.evm),
            crc_ok=heard.crc_ok,
            group=_whole(heard.group),
            clipped=_known(frame.clipped),
            time_ns=time_ns,
        )
        for sequence, payload in heard.packets:
            yield Packet(
                user=user, frame=number, sample=sample, sequence=_whole(sequence), payload=payload
            )
        if heard.symbols is not None:
            payload = heard.symbols.astype("<c8", copy=False).tobytes()
            yield Symbols(user=user, frame=number, sample=sample, payload=payload)
        if heard.channel is not None:
            yield Channel(
                user=user,
                frame=number,
                sample=sample,
                carriers=heard.channel.shape[0],
                antennas=heard.channel.shape[1],
                noise_power=_known(heard.noise_power),
                payload=heard.channel.astype("<c8", copy=False).tobytes(),
            )


def _whole(value: int | None) -> int | None:
    return None if value is None else int(value)


def _known(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
