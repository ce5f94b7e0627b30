"""From what was heard to a `Frame`: whose it is, and what was measured."""

import math

import numpy as np

from beamlock.antennas.shapes import choose_shape
from beamlock.config import Config
from beamlock.results import Frame, UserResult
from beamlock.standards.standard import Options
from beamlock.standards.wifi.addresses import ANY_ADDRESS
from beamlock.standards.wifi.heard import Heard
from beamlock.standards.wifi.ppdu import mac
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, NUMBERS
from beamlock.standards.wifi.reading.combining import extent
from beamlock.standards.wifi.reading.preamble import DAMAGED
from beamlock.standards.wifi.reading.smoothing import smooth


class FrameReporter:
    def __init__(self, config: Config) -> None:
        self._sample_rate_hz, self._shape = (
            config.waveform.sample_rate_hz,
            choose_shape(config.array),
        )
        self._anyone = next((user.id for user in config.users if user.address == ANY_ADDRESS), None)
        self._listed: dict[bytes | None, int] = {
            bytes.fromhex(user.address.replace(":", "")): user.id
            for user in config.users
            if user.address and user.address != ANY_ADDRESS
        }

    def frame(self, heard: Heard, clipped: float, options: Options) -> Frame:
        users: list[UserResult] = []
        ignored = heard.preamble.header if isinstance(heard.preamble.header, str) else None
        if heard.reading and not (heard.reading.packets.passed or heard.preamble.is_credible()):
            ignored = DAMAGED
        elif heard.reading:
            passed, failed = heard.reading.packets
            # Only a checksum makes an address certain. A damaged frame goes by what it says.
            senders: dict[int | None, list[bytes]] = {}
            named = next(filter(None, map(mac.transmitter, (passed or failed).values())), None)
            for packet in passed.values():
                sender = self._listed.get(mac.transmitter(packet) or named, self._anyone)
                senders.setdefault(sender, []).append(packet)
            for user, packets in (senders or {self._listed.get(named, self._anyone): []}).items():
                if user is not None:
                    users.append(self._result(heard, user, packets, options))
            ignored = None if users else "unlisted" if passed else "checksum"
        return Frame(
            sample=heard.sample,
            users=tuple(users),
            clipped=clipped,
            retries_skipped=not (options.retries or heard.passed or heard.is_unhandled),
            ignored=ignored,
        )

    def _result(
        self, heard: Heard, user: int, packets: list[bytes], options: Options
    ) -> UserResult:
        reading, fit, lock = heard.reading, heard.fit, heard.preamble.lock
        assert reading is not None and fit is not None
        header, tracked, carriers = reading.header, reading.tracked, reading.header.mode.carriers
        symbols, noise = len(tracked.symbols), extent(fit.noise_powers)[1]
        channel, error_power = fit.channel, tracked.distance / (symbols * carriers.data.size)
        evm = math.sqrt(error_power)
        if not heard.is_alone:
            # The quietest symbols tell the noise and the channel, and the code the wrong decisions.
            powers = fit.symbol_powers
            quiet = min(heard.quiet_power, heard.noise_power) * lock.gain**2
            noise = min(noise, quiet, float(np.median(powers)))
            channel = reading.fit(reading.sent, np.minimum(noise / powers, 1)).channel
            error_power = float(
                np.mean(np.abs((tracked.symbols - reading.sent)[:, carriers.data]) ** 2)
            )
        error = noise / (symbols + heard.preamble.training_symbols)
        response = channel.T.take(carriers.active, axis=0)
        power = float(np.vdot(response, response).real) / response.size - error
        # So that the mean |H|² is the power at one antenna.
        scale = carriers.active.size**0.5 / (FFT_SIZE * lock.gain)
        noise_power, smoothed = noise / (FFT_SIZE * lock.gain**2), None
        if options.channels:
            channel = smooth(channel, np.full(len(channel), error, np.float32), carriers)
            smoothed = channel.T.take(carriers.active, axis=0) * np.float32(scale)
        numbered = [(mac.sequence_number(packet), packet) for packet in packets]
        return UserResult(
            user=user,
            cfo=reading.cfo,
            training_cfo=lock.cfo,
            snr_db=10 * math.log10(power * scale**2 / noise_power) if power > 0 else None,
            sinr_db=-10 * math.log10(error_power) if error_power > 0 else None,
            evm=evm,
            sequence=numbered[0][0] if packets else None,
            payload=packets[0] if packets else None,
            more_packets=tuple(numbered[1:]),
            packets_failed=len(reading.packets.failed) if packets else 0,
            rate_mbps=header.rate_mbps(self._sample_rate_hz),
            mcs=header.mode.mcs,
            symbols=tracked.symbols[:, carriers.data].ravel() if options.symbols else None,
            channel=smoothed,
            carriers=NUMBERS[carriers.active] if options.channels else None,
            noise_power=noise_power if options.channels else None,
            **self._shape.directions(response[None])[0]._asdict(),
        )
