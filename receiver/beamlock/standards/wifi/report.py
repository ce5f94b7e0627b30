"""From a frame as it was read to a `Frame`: whose it is, and what was measured."""

import math

import numpy as np

from beamlock.antennas.shapes import choose_shape
from beamlock.config import Config
from beamlock.phy.spatial.single_user import smooth
from beamlock.results import Frame, UserResult
from beamlock.standards.standard import Options
from beamlock.standards.wifi.frame import WifiFrame
from beamlock.standards.wifi.ppdu import mac
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, NUMBERS
from beamlock.standards.wifi.reading.channel_model import channel_model
from beamlock.standards.wifi.reading.preamble import DAMAGED


class FrameReporter:
    """Gives each listed sender in a frame its packets and its measurements."""

    def __init__(self, config: Config) -> None:
        self._sample_rate_hz = config.waveform.sample_rate_hz
        self._shape = choose_shape(config.array)

    def __call__(
        self, frame: WifiFrame, others: list[WifiFrame], clipped: float, options: Options
    ) -> Frame:
        """`others` are the frames that overlap it."""
        header, senders = frame.preamble.header, dict[int | None, list[bytes]]()
        ignored = header if isinstance(header, str) else DAMAGED
        if frame.payload and (frame.has_packets or frame.preamble.is_credible):
            ignored = "unlisted" if frame.has_packets else "checksum"
            for packet in frame.payload.packets.passed.values():
                sender = frame.network.user_of(mac.transmitter(packet) or frame.address)
                senders.setdefault(sender, []).append(packet)
            senders = senders or {frame.network.user_of(frame.address): []}
        users = tuple(
            self._result(frame, others, user, packets, options)
            for user, packets in senders.items()
            if user is not None
        )
        return Frame(
            sample=frame.sample, users=users, clipped=clipped, ignored=None if users else ignored
        )

    def _result(
        self,
        frame: WifiFrame,
        others: list[WifiFrame],
        user: int,
        packets: list[bytes],
        options: Options,
    ) -> UserResult:
        payload, fit, timing = frame.payload, frame.fit, frame.preamble.timing
        assert payload is not None
        header, tracked, carriers = payload.header, payload.tracked, payload.header.mode.carriers
        channel, error_power = fit.channel, frame.error_power
        noise = sum(fit.noise_powers.tolist()) / len(channel)
        if others or frame.may_hide_another:
            # The quietest symbols tell the noise and the channel, and the code the wrong decisions.
            preambles, powers = [each.preamble for each in (frame, *others)], fit.block_powers
            quiet = min(each.noise_power / each.timing.gain**2 for each in preambles)
            noise = min(noise, quiet * timing.gain**2, float(np.sort(powers)[powers.size // 2]))
            channel = frame.decisions().fit(np.minimum(noise / powers, 1)).channel
            errors = (tracked.symbols - payload.sent).take(carriers.data, axis=1)
            error_power = float(np.vdot(errors, errors).real) / errors.size
        error = noise / (len(tracked.symbols) + frame.preamble.training_symbols)
        response = channel.T.take(carriers.active, axis=0)
        power = float(np.vdot(response, response).real) / response.size - error
        # So that the mean |H|² is the power at one antenna.
        scale = carriers.active.size**0.5 / (FFT_SIZE * timing.gain)
        noise_power, smoothed = noise / (FFT_SIZE * timing.gain**2), None
        if options.channels:
            errors_by_antenna = np.full(len(channel), error, np.float32)
            channel = smooth(channel, errors_by_antenna, channel_model(carriers).basis)
            smoothed = channel.T.take(carriers.active, axis=0) * np.float32(scale)
        numbered = [(mac.sequence_number(packet), packet) for packet in packets]
        return UserResult(
            user=user,
            cfo=payload.cfo,
            training_cfo=timing.cfo,
            snr_db=10 * math.log10(power * scale**2 / noise_power) if power > 0 else None,
            sinr_db=-10 * math.log10(error_power) if 0 < error_power < math.inf else None,
            evm=math.sqrt(frame.error_power),
            sequence=numbered[0][0] if packets else None,
            payload=packets[0] if packets else None,
            more_packets=tuple(numbered[1:]),
            packets_failed=len(payload.packets.failed) if packets else 0,
            rate_mbps=header.rate_mbps(self._sample_rate_hz),
            mcs=header.mode.mcs,
            symbols=tracked.symbols[:, carriers.data].ravel() if options.symbols else None,
            channel=smoothed,
            carriers=NUMBERS[carriers.active] if options.channels else None,
            noise_power=noise_power if options.channels else None,
            **self._shape.directions(response[None])[0]._asdict(),
        )
