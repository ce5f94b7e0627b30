"""How well a CFO can be estimated from one training block.

Every result is a mean square error in carrier spacings squared, for a user whom nobody
disturbs. SNR is that user's mean power at one antenna over the noise power there.
"""

import math

import numpy as np
from scipy.linalg import toeplitz

from beamlock.antennas.shapes import choose_shape
from beamlock.antennas.steering import steering_vectors
from beamlock.config import Config, ConfigError
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.fs_beam.training_fit import cfo_derivative

__all__ = ["analytic_cfo_mse", "asymptotic_cfo_mse", "cfo_cramer_rao_bound"]


def asymptotic_cfo_mse(*, antennas: int, fft_size: int, snr_db: float) -> float:
    """The limit for many antennas and carriers: 3/(2π²·M·N·SNR)."""
    if antennas < 1 or fft_size < 1:
        raise ValueError(f"antennas and fft_size must be positive, not {antennas} and {fft_size}")
    return 3 / (2 * math.pi**2 * antennas * fft_size * math.pow(10, snr_db / 10))


def cfo_cramer_rao_bound(config: Config, user: int, *, snr_db: float) -> float:
    """The bound for an unknown channel of `config.taps` whole taps: σ²/(2·M·‖P⊥·Dᴴ·B·Σ‖²).

    The Fisher information is averaged over channels whose taps have equal mean power.
    It depends on the user's training sequence, and not on the angles.
    """
    if user not in (ids := [entry.id for entry in config.users]):
        raise ConfigError(f"no entry of users has id {user}; the ids are {sorted(ids)}")
    layout = Layout(config.waveform)
    block = layout.to_time(layout.training(user)).astype(np.complex128)
    shifts = np.stack([np.roll(block, tap) for tap in range(config.taps)], axis=1)
    slopes = cfo_derivative(block.size)[:, None] * shifts
    unexplained = slopes - shifts @ np.linalg.lstsq(shifts, slopes)[0]
    sensitivity = float(np.linalg.norm(unexplained)) ** 2 / config.taps
    return 1 / (2 * config.array.antennas * sensitivity * math.pow(10, snr_db / 10))


def analytic_cfo_mse(config: Config, user: int, *, doa_deg: float, snr_db: float) -> float:
    """FS-BEAM at high SNR with the angles known: σ²·Tr(R³)/(2·‖R‖⁴·‖P⊥·Dᴴ·B·Σ‖²).

    R is the covariance of rays spread evenly over `doa_deg` ± `config.sync.angular_spread_deg`.
    """
    array = config.array
    if choose_shape(array).line_spacing_wavelengths is None:
        raise ConfigError('the analytic MSE needs array.geometry = "ula"')
    spread_deg = config.sync.angular_spread_deg
    turns = 2 * array.spacing_wavelengths * array.antennas * math.radians(spread_deg)
    nodes, weights = np.polynomial.legendre.leggauss(32 + math.ceil(2 * turns))
    rays = steering_vectors(doa_deg + spread_deg * nodes, array.antennas, array.spacing_wavelengths)
    powers = np.linalg.eigvalsh(toeplitz(weights / 2 @ rays))
    # Beams are summed with equal weights although their powers differ: at least 1.
    weighting_loss = array.antennas * np.sum(powers**3) / np.sum(powers**2) ** 2
    return float(weighting_loss) * cfo_cramer_rao_bound(config, user, snr_db=snr_db)
