"""IEEE 802.11, as the rest of the program sees it: what it fixes, refuses and requires."""

from typing import TYPE_CHECKING, Any, ClassVar

from msgspec.structs import replace

from beamlock.config import Config, ConfigError, User
from beamlock.standards.description import Description, Keys, Traffic
from beamlock.standards.wifi.addresses import ANY_ADDRESS, checked_address, made_up_address

if TYPE_CHECKING:
    from beamlock.dtypes import Indices
    from beamlock.standards.native.methods.method import Equalizer
    from beamlock.standards.standard import Standard

_SAMPLE_RATES_HZ = (20e6, 10e6, 5e6)
# Frames differ in length. This one lasts 200 µs, and holds a full Ethernet packet at the top rate.
_TYPICAL_SAMPLES, _TYPICAL_BYTES, _TYPICAL_SYMBOLS = 4000, 1536, 2400


class WifiDescription(Description):
    """Legacy and HT frames, whose headers state their own rate and length."""

    own_keys: ClassVar[Keys] = {"users": ("address",)}
    fixed_keys: ClassVar[Keys] = {
        "waveform": (
            *("fft_size", "cyclic_prefix", "data_blocks"),
            *("guard_carriers", "dc_null", "pilot_spacing"),
        ),
        "users": ("modulation", "code", "code_rate"),
    }
    sender_settings = ("rate_mbps", "length_bytes")
    senders_take_turns = True
    has_pcap_form = True
    example_snr_db = 22.0
    signal_advice = "check the channel's centre and width, and that it uses OFDM on one stream"

    def settle(self, config: Config) -> Config:
        if config.waveform.sample_rate_hz not in _SAMPLE_RATES_HZ:
            raise ConfigError(
                "waveform.sample_rate_hz must be the 802.11 channel's width, 20e6, 10e6 or 5e6, "
                f"not {config.waveform.sample_rate_hz:g}"
            )
        if (method := config.sync.method) != "joint":
            raise ConfigError(f'sync.method = "{method}" cannot receive 802.11; remove it')
        addresses: list[str] = []
        for index, user in enumerate(config.users):
            addresses.append(checked_address(f"users[{index}].address", user.address, addresses))
        users = tuple(replace(u, address=a) for u, a in zip(config.users, addresses, strict=True))
        waveform = replace(config.waveform, cyclic_prefix=16, guard_carriers=4, dc_null=True)
        # Only for users' programs, which read `waveform.frame_samples`. Ours ask the description.
        waveform = replace(waveform, data_blocks=_TYPICAL_SAMPLES // waveform.block_samples - 1)
        return replace(config, waveform=waveform, users=users)

    def example(self, users: int) -> dict[str, Any]:
        """Users 1, 2, … with made-up addresses; or with `users` = 0, user 0 for any sender."""
        listed = [{"id": user, "address": made_up_address(user)} for user in range(1, users + 1)]
        return {
            "waveform": {"standard": "802.11", "sample_rate_hz": 20e6},
            "users": listed or [{"id": 0, "address": ANY_ADDRESS}],
        }

    def receiver(self, config: Config, equalizer: "Equalizer | None" = None) -> "Standard":
        if equalizer is not None:
            raise ConfigError('a method cannot receive waveform.standard = "802.11"; give none')
        from beamlock.standards.wifi.standard import WifiStandard

        return WifiStandard(config)

    def traffic(self, config: Config, user: int, **settings: Any) -> Traffic:
        from beamlock.standards.wifi.transmitter import WifiTraffic

        return WifiTraffic(config, user, _TYPICAL_SAMPLES, **settings)

    def frame_samples(self, config: Config) -> int:
        return _TYPICAL_SAMPLES

    def frame_contents(self, config: Config) -> tuple[int, int]:
        return _TYPICAL_BYTES, _TYPICAL_SYMBOLS

    def carriers(self, config: Config, count: int) -> "Indices":
        from beamlock.standards.wifi.ppdu.carriers import HT, LEGACY, NUMBERS

        return NUMBERS[(HT if count == HT.active.size else LEGACY).active]

    def for_any_sender(self, config: Config) -> Config:
        return replace(config, users=(User(0, address=ANY_ADDRESS),))

    def address_of(self, packet: bytes) -> str:
        from beamlock.standards.wifi.ppdu.mac import transmitter

        sender = transmitter(packet)
        return sender.hex(":") if sender else ANY_ADDRESS


DESCRIPTION = WifiDescription()
