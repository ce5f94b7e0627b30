"""One try at a frame by the joint receiver: with one timing, in one basis."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from beamlock.antennas.basis import Bases, Basis
from beamlock.antennas.shapes import choose_shape
from beamlock.config import Config
from beamlock.dtypes import Floats, Samples
from beamlock.phy.equalized import Equalized
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.joint.detector import Detector
from beamlock.phy.joint.frame_beams import BeamspaceFrame, FrameBeams
from beamlock.phy.joint.noise_probe import probe_noise
from beamlock.phy.joint.operands import OperandBuilder
from beamlock.phy.joint.refit import refit
from beamlock.phy.joint.sync import Channels, JointSync, TrainingResidual
from beamlock.phy.joint.sync.delay_window import DelayWindow
from beamlock.phy.joint.sync.fit_state import LEAST_NOISE
from beamlock.phy.training.presence import Presence
from beamlock.phy.user_decoder import Decoded, UserDecoder

# What the model misses of a strong user lies at least this far below it.
_FAINT_DB = 15.0
# The EVM of so many random symbols lies seven deviations above what shows a constellation.
_SYMBOLS_TO_PROVE = 600
# Fewer must lie twice as near: further than any fit to the decisions can draw random ones.
_FEW_SYMBOLS, _MARGIN_FOR_FEW = 48, 2.0
# Planning for more would slow the start; such a frame plans when it comes.
_MOST_USERS_PLANNED = 16
# Even a known packet is cancelled only as well as its channel and phase are known.
_LEAST_GUESS_VARIANCE = 1e-4
# Decisions come from the very samples that they are cancelled from, so they look too good.
_GUESS_INFLATION = 3.0
# So far above a safe SNR, not even a fade explains a lost packet.
_STUCK = 4.0
# Chance does not lift a beam's noise this far above the typical one.
_STRANGER = 1.5
_MOST_MENDING_FITS = 4


@dataclass(slots=True)
class Attempt:
    """`equalized` and `decoded` follow `channels.users`."""

    bases: Bases
    frame: BeamspaceFrame
    channels: Channels
    fit: TrainingResidual
    beams: Samples
    """The training block, [instant, beam], in the samples' own units."""
    noise_power: float
    """At one antenna, in the samples' own units."""
    equalized: list[Equalized] = field(default_factory=list)
    decoded: list[Decoded] = field(default_factory=list)
    is_rough: bool = False
    """It stopped where the packets should have been safe, short of the noise."""
    is_hopeless: bool = False
    """Noise alone explains each failure, so the retries were left out."""

    @property
    def failures(self) -> int:
        return sum(decoded.contents is None for decoded in self.decoded)

    @property
    def failed_rows(self) -> list[int]:
        return [row for row, decoded in enumerate(self.decoded) if decoded.contents is None]

    @property
    def merit(self) -> tuple[int, float]:
        """Packets first, then the bits that a carrier could hold."""
        capacity = sum(math.log2(1 + 1 / decoded.error_power) for decoded in self.decoded)
        return len(self.decoded) - self.failures, capacity

    def cleaned_training(self, *keeping: int) -> Samples:
        """The training block, [instant, antenna], less the users found but those in `keeping`."""
        return self.bases.to_antennas(self.frame.basis, self.fit.residual(*keeping))

    def keep(self, rows: list[int]) -> None:
        if len(rows) < len(self.decoded):
            self.channels = self.channels.only(rows)
            self.equalized = [self.equalized[row] for row in rows]
            self.decoded = [self.decoded[row] for row in rows]


class Attempts:
    def __init__(self, config: Config, grid: ResourceGrid, decoders: list[UserDecoder]) -> None:
        self._config, self._decoders = config, decoders
        self.bases = Bases(config.array.antennas)
        self.shape = choose_shape(config.array)
        self.sync = JointSync(grid, config.array.antennas, config.sync.max_cfo)
        self._presence = Presence(
            grid, config.array.antennas, config.sync.max_cfo, config.sync.false_alarm_rate
        )
        self._frame_beams = FrameBeams(grid, config.array.antennas)
        self._builder = OperandBuilder(grid)
        self._detect = Detector(self._frame_beams, self._builder, len(decoders))
        self._safe_snrs = np.array([decoder.margin.safe_snr for decoder in decoders])

    def warm_up(self) -> None:
        """Make the FFT plans, which differ with the number of users heard."""
        antennas = self._config.array.antennas
        for window in self.sync.usual_windows():
            for users in range(1, min(len(self._decoders), _MOST_USERS_PLANNED) + 1):
                taps = np.zeros((users, window.profile.size, antennas), np.complex64)
                self.bases.to_antennas(self.bases.fourier, taps)

    def begin(
        self, samples: Samples, basis: Basis, precise: bool, noise_power: float | None = None
    ) -> Attempt:
        """Synchronize on the training block, and decode everyone once.

        A basis that is not unitary needs the `noise_power` of an earlier attempt.
        """
        waveform = self._config.waveform
        beams = self.bases.to_beams(basis, samples[waveform.cyclic_prefix : waveform.block_samples])
        safe_snrs = None if precise else self._safe_snrs
        channels, fit, scale, dc = self.sync.fit_with_dc(beams, safe_snrs)
        noise_power = noise_power or channels.noise_floor / scale**2
        attempt = Attempt(
            self.bases, BeamspaceFrame(samples, basis, scale, dc), channels, fit, beams, noise_power
        )
        if channels.users:
            self._decode_all(attempt, precise)
            attempt.keep([row for row in range(len(channels.users)) if self._may_be(attempt, row)])
        return attempt

    def _decode_all(self, attempt: Attempt, precise: bool) -> None:
        channels, frame, array = attempt.channels, attempt.frame, self._config.array
        taps = self.bases.to_antennas(frame.basis, channels.taps)
        if precise:
            symbols, variances = self._detect(frame, channels)
        else:
            safe_snrs = self._safe_snrs[channels.users]
            symbols, variances, is_rough = self._detect.roughly(frame, channels, safe_snrs)
            attempt.is_rough = is_rough or channels.is_rough
        directions = self.shape.directions(taps)
        for row, user in enumerate(channels.users):
            equalized = Equalized(
                user=self._config.users[user].id,
                symbols=symbols[row],
                noise_variance=variances[row],
                cfo=channels.cfos.item(row),
                **directions[row]._asdict(),
            )
            attempt.equalized.append(equalized)
            attempt.decoded.append(self._decoders[user](equalized))
        # A Wiener estimate holds less energy than the channel, by its own error.
        energies = [float(np.vdot(own, own).real) for own in taps] + channels.errors
        if channels.is_rough:
            channels.noise_floor = self._true_noise(attempt, taps)
            attempt.noise_power = channels.noise_floor / frame.scale**2
        noise = attempt.noise_power * frame.scale**2 * self._config.waveform.fft_size
        for equalized, energy in zip(attempt.equalized, energies.tolist(), strict=True):
            equalized.snr_db = 10 * math.log10(energy / array.antennas / noise + 1e-12)

    def _true_noise(self, attempt: Attempt, antenna_taps: Samples) -> float:
        """In the fit's scale. A rough fit leaves more than the noise."""
        channels, frame, fourier = attempt.channels, attempt.frame, self.bases.fourier
        beams, taps = attempt.beams, channels.taps
        cfos = np.array([decoded.cfo for decoded in attempt.decoded])
        others = np.maximum(channels.noise_power / channels.noise_floor - _STRANGER, 0)
        others *= np.float32(channels.noise_floor * attempt.fit.carriers * frame.basis.is_fft)
        if not frame.basis.is_fft:
            taps = self.bases.to_beams(fourier, antenna_taps).copy()
            beams = self.bases.to_beams(fourier, beams @ frame.basis.back)
        assert isinstance(channels.window, DelayWindow)
        trainings = channels.window.training_rows, np.array(channels.users), channels.delays
        if noise := probe_noise(beams, taps, others, *trainings, cfos):
            return max(noise * frame.scale**2, LEAST_NOISE)
        return self.sync.fit_with_dc(attempt.beams)[0].noise_floor

    def drop_unproven(self, attempt: Attempt) -> None:
        """Keep the users that their data prove, or their training with proven users taken out.

        Taking out anyone else would be circular: enough users' fits can explain any block.
        """
        channels, fit = attempt.channels, attempt.fit
        pairs = zip(channels.users, attempt.decoded, strict=True)
        proven = {k for k, d in pairs if d.contents or self._data_prove(k, d)}
        while doubtful := [(row, k) for row, k in enumerate(channels.users) if k not in proven]:
            block = attempt.cleaned_training(*(k for k in fit.users if k not in proven))
            fitted = fit.unknowns[[k in proven for k in fit.users]].sum(axis=0).mean()
            shown = {
                k
                for row, k in doubtful
                if self._presence.alone(block, k, channels.cfos[row], channels.peak_z[row], fitted)
            }
            if not shown:
                break
            proven |= shown
        attempt.keep([row for row, k in enumerate(channels.users) if k in proven])

    def _data_prove(self, user: int, decoded: Decoded) -> bool:
        size, decoder = decoded.symbols.size, self._decoders[user]
        if size >= _SYMBOLS_TO_PROVE:
            return decoder.shows_constellation(decoded)
        return size >= _FEW_SYMBOLS and decoder.shows_constellation(decoded, _MARGIN_FOR_FEW)

    def _may_be(self, attempt: Attempt, row: int) -> bool:
        """Whether the user is worth further attempts."""
        if attempt.decoded[row].contents:
            return True
        channels, user = attempt.channels, attempt.channels.users[row]
        snrs_db = [equalized.snr_db or 0.0 for equalized in attempt.equalized]
        # What the model misses of a strong user can pass for training, but not for data.
        is_faint = snrs_db[row] < max(snrs_db) - _FAINT_DB
        if is_faint and not self._decoders[user].shows_constellation(attempt.decoded[row]):
            return False
        block = attempt.cleaned_training(user)
        return self._presence.alone(block, user, channels.cfos[row], channels.peak_z[row], 0)

    def has_hope(self, attempt: Attempt) -> bool:
        """Whether a packet that failed might pass, were there nothing but noise in its way."""
        channels = attempt.channels
        weights = 1 / np.minimum(channels.noise_power, channels.noise_floor)
        for row, decoded in enumerate(attempt.decoded):
            if decoded.contents is None:
                response = (channels.basis(row) @ channels.taps[row]).view(np.float32)
                # The true channel is stronger than a Wiener estimate, by the estimate's error.
                unseen = channels.errors[row] / (len(response) * channels.noise_floor)
                snrs = np.square(response) @ weights.repeat(2) + unseen
                if self._decoders[channels.users[row]].margin.may_pass(snrs):
                    return True
        return False

    def refine(self, attempt: Attempt, caution: float = 1.0) -> None:
        """Take the decisions as training, and decode again those whose CRC failed."""
        for row, again in self._refined(attempt, attempt.failed_rows, caution):
            attempt.decoded[row] = again

    def _refined(
        self, attempt: Attempt, rows: list[int], caution: float = 1.0
    ) -> Iterator[tuple[int, Decoded]]:
        channels, decoded = attempt.channels, attempt.decoded
        sent, variances = self._guesses(attempt, caution)
        channels.cfos = np.array([d.cfo for d in decoded])
        refit(self._frame_beams, self._builder, attempt.frame, channels, sent, variances)
        wrong = variances.mean(axis=1) / self._config.waveform.data_blocks
        wrong += [0 if d.contents else d.error_power for d in decoded]
        priors = np.clip(_GUESS_INFLATION * wrong, _LEAST_GUESS_VARIANCE, 1).astype(np.float32)
        return self._decode_again(attempt, rows, sent, priors)

    def is_stuck(self, attempt: Attempt) -> bool:
        """Whether a user fails, though noise alone cannot have cost it its packet."""
        channels = attempt.channels
        noise = attempt.noise_power * attempt.frame.scale**2 * attempt.fit.carriers
        return any(
            np.vdot(channels.taps[row], channels.taps[row]).real
            > _STUCK * self._safe_snrs[channels.users[row]] * noise
            for row in attempt.failed_rows
        )

    def mend(self, attempt: Attempt) -> None:
        """Where users outnumber what the frame can tell apart, a fit can hide a wrong decision.

        The symbol then lies near the wrong point, but less near than the others do. Once the CRC
        has confirmed which it is, fitting the right packet brings it back.
        """
        mended = []
        for row in attempt.failed_rows:
            decoder, decoded = self._decoders[attempt.channels.users[row]], attempt.decoded[row]
            if decoder.looks_clean(decoded) and (right := decoder.mended(decoded)):
                attempt.decoded[row] = right
                mended.append(row)
        for _ in range(_MOST_MENDING_FITS):
            if not mended:
                break
            for row, again in self._refined(attempt, mended.copy()):
                if again.contents:
                    attempt.decoded[row] = again
                    mended.remove(row)

    def detect_afresh(self, attempt: Attempt) -> None:
        """Detect afresh the users that look clean yet fail their CRC.

        The faint dimensions of the delay basis serve only the band's outermost carriers. In a
        crowd they can fit a wrong decision there so well that it stays, so this leaves them out.
        """
        pairs = list(zip(attempt.channels.users, attempt.decoded, strict=True))
        if not any(d.contents is None and self._decoders[k].looks_clean(d) for k, d in pairs):
            return
        sent, _ = self._guesses(attempt)
        failed = np.array([d.contents is None for d in attempt.decoded])
        sent[failed, 1:] = 0
        attempt.channels.taps[:, attempt.channels.window.faint_dimensions] = 0
        priors = np.where(failed, 1, _LEAST_GUESS_VARIANCE).astype(np.float32)
        for row, again in self._decode_again(attempt, attempt.failed_rows, sent, priors):
            if again.contents:
                attempt.decoded[row] = again

    def _guesses(self, attempt: Attempt, caution: float = 1.0) -> tuple[Samples, Floats]:
        pairs = zip(attempt.channels.users, attempt.decoded, strict=True)
        sent, variances = zip(*(self._decoders[k].sent(d, caution) for k, d in pairs), strict=True)
        return np.array(sent), np.array(variances)

    def _decode_again(
        self, attempt: Attempt, rows: list[int], sent: Samples, priors: Floats
    ) -> Iterator[tuple[int, Decoded]]:
        """Each of `rows`, with the guesses in `sent` cancelled."""
        symbols, variances = self._detect(attempt.frame, attempt.channels, sent, priors)
        for row, user in enumerate(attempt.channels.users):
            if row in rows:
                again = replace(
                    attempt.equalized[row],
                    symbols=symbols[row],
                    noise_variance=variances[row],
                    cfo=attempt.decoded[row].cfo,
                )
                yield row, self._decoders[user](again)
