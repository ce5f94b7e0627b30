"""The joint receiver: from the samples of users who arrived together to their packets."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from beamlock.antennas.basis import Bases, Basis
from beamlock.antennas.shapes import Shape
from beamlock.dtypes import Samples
from beamlock.phy.channel_fit import ChannelFit
from beamlock.phy.equalized import Equalized
from beamlock.phy.frame_fit import FrameFitter
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.joint.attempt import Attempt
from beamlock.phy.joint.detector import Detector
from beamlock.phy.joint.frame_beams import BeamspaceFrame, FrameBeams
from beamlock.phy.joint.noise_probe import probe_noise
from beamlock.phy.joint.operands import OperandBuilder
from beamlock.phy.joint.proof import Proof
from beamlock.phy.joint.retime import Retimer
from beamlock.phy.joint.sync import JointSync
from beamlock.phy.joint.sync.delay_window import DelayWindow
from beamlock.phy.joint.sync.fit_state import LEAST_NOISE
from beamlock.phy.statistics import median
from beamlock.phy.training.presence import Presence
from beamlock.phy.user_decoder import DecodedUser, UserDecoder

# Planning for more would slow the start; such a frame plans when it comes.
_MOST_USERS_PLANNED = 16
# Even a known packet is cancelled only as well as its channel and phase are known.
_LEAST_GUESS_VARIANCE = 1e-4
# Decisions come from the very samples that they are cancelled from, so they look too good.
_GUESS_INFLATION = 3.0
# Chance does not lift a beam's noise this far above the typical one.
_STRANGER = 1.5
# Noise alone explains a smaller mean 95 times in 100.
_LEAST_DC_SNR = 3.0
# A quiet beam's noise is raised towards the floor by at most this, as in the training block.
_NOISE_ABOVE = 1.5
# Of the noise. It costs less than 0.05 dB, since users share few of their beams.
_NEGLIGIBLE = 0.1


class JointReceiver:
    """Each method makes one pass, and gives a new `Attempt`. `decoders` follow `grid.users`."""

    def __init__(
        self,
        grid: ResourceGrid,
        decoders: Sequence[UserDecoder],
        shape: Shape,
        max_cfo: float,
        false_alarm_rate: float,
    ) -> None:
        self.grid, self.decoders, self.max_cfo = grid, decoders, max_cfo
        self.antennas = antennas = len(shape.positions)
        self.bases, self._shape = Bases(antennas), shape
        self.sync, self.fitter = JointSync(grid, antennas, max_cfo), FrameFitter(grid, decoders)
        self.proof = Proof(Presence(grid, antennas, max_cfo, false_alarm_rate), decoders)
        self._detect = Detector(FrameBeams(grid, antennas), OperandBuilder(grid), len(decoders))
        self._safe_snrs = np.array([decoder.margin.safe_snr for decoder in decoders])

    @cached_property
    def retimer(self) -> Retimer:
        return Retimer(self.grid, self.antennas, self.max_cfo)

    def warm_up(self) -> None:
        """Make the FFT plans, which differ with the number of users heard."""
        for window in self.sync.usual_windows():
            for users in range(1, min(len(self.decoders), _MOST_USERS_PLANNED) + 1):
                taps = np.zeros((users, window.profile.size, self.antennas), np.complex64)
                self.bases.to_antennas(self.bases.fourier, taps)

    def begin(
        self,
        samples: Samples,
        basis: Basis | None = None,
        *,
        precise: bool = True,
        noise_power: float | None = None,
    ) -> Attempt:
        """Synchronize on the training block of `samples[instant, antenna]`, and decode everyone.

        Unless it must be `precise`, it stops once the packets are safe. The `basis` is by default
        the array's own. One that is not unitary needs the `noise_power` of an earlier attempt.
        """
        basis, start = basis or self._shape.basis(self.bases, samples), self.grid.starts.item(0)
        beams = self.bases.to_beams(basis, samples[start : start + self.grid.fft_size])
        channels, fit, scale, dc = self.sync.fit_with_dc(
            beams, None if precise else self._safe_snrs
        )
        noise_power = noise_power or channels.noise_floor / scale**2
        frame = BeamspaceFrame(samples, basis, scale, dc)
        attempt = Attempt(self.bases, frame, channels, fit, noise_power, [])
        if channels.users:
            self._decode_all(attempt, beams, precise)
        return self.proof.plausible(attempt)

    def refit(self, attempt: Attempt, rows: Sequence[int]) -> Attempt:
        """Take the decisions as training, and decode those `rows` again."""
        old, frame, grid = attempt.channels, attempt.frame, self.grid
        guesses = self.fitter.guesses(attempt.users)
        # The joint fit's taps are those of a unitary FFT.
        gain = np.float32(math.sqrt(grid.carriers.size / grid.fft_size))
        bases = [old.basis(row) for row in range(len(old.users))]
        blocks = frame.basis.apply(grid.cut(frame.samples), frame.scale) - frame.dc
        fit = ChannelFit(grid, blocks, bases, guesses, old.taps * gain)
        fit.sweep(shrink=True)
        fit.remove_dc()
        noise = fit.residual_powers + np.float32(LEAST_NOISE)
        is_dc = np.abs(fit.dc) ** 2 * grid.instants.size > _LEAST_DC_SNR * noise
        floor = median(noise)
        channels = replace(
            old,
            cfos=guesses.cfos,
            taps=fit.taps / gain,
            noise_power=np.maximum(noise, np.minimum(_NOISE_ABOVE * noise, floor)),
            noise_floor=floor,
        )
        frame = replace(frame, dc=frame.dc + fit.dc * is_dc)
        wrong = guesses.variances.mean(axis=1) / (grid.starts.size - 1)
        wrong += [0 if decoded.contents else decoded.error_power for _, decoded in attempt.users]
        priors = np.clip(_GUESS_INFLATION * wrong, _LEAST_GUESS_VARIANCE, 1).astype(np.float32)
        # A user whose packet is known is out of the way, unless what is left of it tops the noise.
        left = (
            priors * np.sum(np.abs(channels.taps) ** 2, axis=(1, 2)) / (floor * grid.carriers.size)
        )
        kept = [row for row in range(len(left)) if row in rows or left[row] > _NEGLIGIBLE]
        errors, variances = self._detect.strictly(fit.residual, channels.only(kept), priors[kept])
        users = attempt.users.copy()
        for row in rows:
            (equalized, decoded), at = users[row], kept.index(row)
            symbols = guesses.sent[row, 1:] + errors[at]
            again = replace(
                equalized, symbols=symbols, noise_variance=variances[at], cfo=decoded.cfo
            )
            users[row] = DecodedUser(equalized, self.fitter.decoder_of(users[row])(again))
        return replace(attempt, frame=frame, channels=channels, users=users, is_rough=False)

    def has_hope(self, attempt: Attempt, row: int) -> bool:
        """Whether that packet might pass, were there nothing but noise in its way."""
        channels = attempt.channels
        decoder = self.decoders[channels.users[row]]
        weights = 1 / np.minimum(channels.noise_power, channels.noise_floor)
        response = (channels.basis(row) @ channels.taps[row])[decoder.allocation.is_used]
        # The true channel is stronger than a Wiener estimate, by the estimate's error.
        unseen = channels.errors[row] / (len(response) * channels.noise_floor)
        return decoder.margin.may_pass(response.view(np.float32) ** 2 @ weights.repeat(2) + unseen)

    def _decode_all(self, attempt: Attempt, beams: Samples, precise: bool) -> None:
        """`beams` is the training block, [instant, beam], in the samples' own units."""
        channels, frame = attempt.channels, attempt.frame
        taps = self.bases.to_antennas(frame.basis, channels.taps)
        if precise:
            symbols, variances = self._detect(frame, channels)
        else:
            safe_snrs = self._safe_snrs[channels.users]
            symbols, variances, is_rough = self._detect.roughly(frame, channels, safe_snrs)
            attempt.is_rough = is_rough or channels.is_rough
        directions = self._shape.directions(taps)
        for row, user in enumerate(channels.users):
            equalized = Equalized(
                user=self.decoders[user].id,
                symbols=symbols[row],
                noise_variance=variances[row],
                cfo=channels.cfos.item(row),
                **directions[row]._asdict(),
            )
            attempt.users.append(DecodedUser(equalized, self.decoders[user](equalized)))
        # A Wiener estimate holds less energy than the channel, by its own error.
        energies = [float(np.vdot(own, own).real) for own in taps] + channels.errors
        if channels.is_rough:
            channels.noise_floor = self._true_noise(attempt, beams, taps)
            attempt.noise_power = channels.noise_floor / frame.scale**2
        noise = attempt.noise_power * frame.scale**2 * self.grid.fft_size
        for (equalized, _), energy in zip(attempt.users, energies.tolist(), strict=True):
            equalized.snr_db = 10 * math.log10(energy / self.antennas / noise + 1e-12)

    def _true_noise(self, attempt: Attempt, training: Samples, antenna_taps: Samples) -> float:
        """In the fit's scale. A rough fit leaves more than the noise."""
        channels, frame, fourier = attempt.channels, attempt.frame, self.bases.fourier
        beams, taps = training, channels.taps
        cfos = np.array([decoded.cfo for _, decoded in attempt.users])
        others = np.maximum(channels.noise_power / channels.noise_floor - _STRANGER, 0)
        others *= np.float32(channels.noise_floor * attempt.fit.carriers * frame.basis.is_fft)
        if not frame.basis.is_fft:
            taps = self.bases.to_beams(fourier, antenna_taps).copy()
            beams = self.bases.to_beams(fourier, beams @ frame.basis.back)
        assert isinstance(channels.window, DelayWindow)
        trainings = channels.window.training_rows, np.array(channels.users), channels.delays
        if noise := probe_noise(beams, taps, others, *trainings, cfos):
            return max(noise * frame.scale**2, LEAST_NOISE)
        return self.sync.fit_with_dc(training)[0].noise_floor
