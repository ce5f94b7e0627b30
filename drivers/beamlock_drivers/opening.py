"""From settings to a source. Each kind is imported only when it is asked for."""

from beamlock_drivers.settings import SigmfSettings, SourceSettings, ZmqSettings
from beamlock_drivers.source import Source


def open_source(settings: SourceSettings, *, channels: int, sample_rate_hz: float) -> Source:
    """Raises `InputError` if the source cannot give `channels` at `sample_rate_hz`."""
    if isinstance(settings, ZmqSettings):
        from beamlock_drivers.zeromq.source import ZmqSource

        return ZmqSource(settings, channels=channels)
    if isinstance(settings, SigmfSettings):
        from beamlock_drivers.sigmf.source import SigmfSource

        return SigmfSource(settings, channels=channels, sample_rate_hz=sample_rate_hz)
    from beamlock_drivers.soapy.source import SoapySource

    return SoapySource(settings, channels=channels, sample_rate_hz=sample_rate_hz)
