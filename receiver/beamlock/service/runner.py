"""From the samples of one frame to its messages."""

import math

from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.frames.decoder import FrameDecoder
from beamlock.messaging.messages import Packet, Result, Symbols, Telemetry
from beamlock.results import Frame
from beamlock.service.scope import ScopeMaker
from beamlock.service.tasks import Outcome, Task
from beamlock.standard import Wants


class TaskRunner:
    """Decodes frames into messages, which still lack their frame and sequence numbers."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.decoder = FrameDecoder(config)
        self.scope_maker = ScopeMaker(config)

    def run(self, task: Task, samples: Samples, *, retries: bool = True) -> Outcome:
        symbols = self._config.publish.symbols or task.scope
        try:
            frame = self.decoder.decode(
                samples, task.first_sample, task.start, Wants(symbols, retries=retries)
            )
        except Exception as error:  # One odd frame must not end an unattended receiver.
            return Outcome(dropped=True, failure=f"{type(error).__name__}: {error}")
        fits = [float(user.array_fit) for user in frame.users if user.array_fit is not None]
        return Outcome(
            self._results(frame, task),
            float(frame.clipped),
            bool(frame.retries_skipped),
            max(fits, default=None),
            self.scope_maker.measure(samples, frame.users) if task.scope else None,
        )

    def _results(self, frame: Frame, task: Task) -> list[Result]:
        waveform = self._config.waveform
        sample, time_ns = int(frame.sample), task.time_ns
        if time_ns is not None:
            time_ns += round((sample - task.start) * 1e9 / waveform.sample_rate_hz)
        results: list[Result] = []
        for heard in frame.users:
            user = int(heard.user)
            results.append(
                Telemetry(
                    user=user,
                    sample=sample,
                    cfo=_known(heard.cfo),
                    cfo_hz=_known(heard.cfo * waveform.carrier_spacing_hz),
                    training_cfo=_known(heard.training_cfo),
                    doa_deg=_known(heard.doa_deg),
                    elevation_deg=_known(heard.elevation_deg),
                    arrival=_known(heard.arrival),
                    direct_doa_deg=_known(heard.direct_doa_deg),
                    direct_elevation_deg=_known(heard.direct_elevation_deg),
                    rate_mbps=heard.rate_mbps,
                    spread_deg=_known(heard.spread_deg),
                    snr_db=_known(heard.snr_db),
                    sinr_db=_known(heard.sinr_db),
                    evm=_known(heard.evm),
                    crc_ok=heard.crc_ok,
                    group=None if heard.group is None else int(heard.group),
                    clipped=_known(frame.clipped),
                    time_ns=time_ns,
                )
            )
            if heard.payload is not None and heard.sequence is not None:
                sequence = int(heard.sequence)
                results.append(
                    Packet(user=user, sample=sample, sequence=sequence, payload=heard.payload)
                )
            if heard.symbols is not None and self._config.publish.symbols:
                payload = heard.symbols.astype("<c8", copy=False).tobytes()
                results.append(Symbols(user=user, sample=sample, payload=payload))
        return results


def _known(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
