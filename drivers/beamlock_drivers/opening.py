"""From settings to a source. Each kind is imported only when it is asked for."""

from typing import cast

from beamlock_drivers.iq import IqSwap, SwappedSource
from beamlock_drivers.settings import SigmfSettings, SourceSettings, ZmqSettings
from beamlock_drivers.source import Source


def open_source(settings: SourceSettings, *, channels: int, sample_rate_hz: float) -> Source:
    """Raises `InputError` if the source cannot give `channels` at `sample_rate_hz`."""
    if isinstance(settings, SigmfSettings):
        from beamlock_drivers.sigmf.source import SigmfSource

        # It applies swap_iq itself, since a recording may say that this has been done.
        return SigmfSource(settings, channels=channels, sample_rate_hz=sample_rate_hz)
    swap = IqSwap(settings.swap_iq, channels)
    source: Source
    if isinstance(settings, ZmqSettings):
        from beamlock_drivers.zeromq.source import ZmqSource

        source = ZmqSource(settings, channels=channels)
    else:
        from beamlock_drivers.soapy.source import SoapySource

        source = SoapySource(settings, channels=channels, sample_rate_hz=sample_rate_hz)
    return cast(Source, SwappedSource(source, swap)) if swap else source
