"""The Kalman filter of a value that changes at a nearly steady rate.

Kernels call it on scalars. Python calls it on arrays, with a filter for each element.
"""

from typing import Any, NamedTuple

from beamlock.simd.jit import subkernel


class Trend(NamedTuple):
    """A filter's state: a value, its change in a unit of time, and their covariance."""

    value: Any
    rate: Any
    variance: Any
    covariance: Any
    rate_variance: Any


@subkernel
def predict(trend: Trend, elapsed: float, walk: Any, rate_walk: Any) -> Trend:
    """So much later. The walks are the variances that value and rate gain in a unit of time."""
    value, rate, variance, covariance, rate_variance = trend
    drift, wander = elapsed * rate_variance, abs(elapsed) * rate_walk
    spread = elapsed * (2 * covariance + drift + elapsed * wander / 3) + abs(elapsed) * walk
    return Trend(
        value + elapsed * rate,
        rate,
        variance + spread,
        covariance + drift + elapsed * wander / 2,
        rate_variance + wander,
    )


@subkernel
def update(trend: Trend, surprise: Any, noise_variance: Any) -> Trend:
    """Take in a measurement that lies `surprise` above the value."""
    value, rate, variance, covariance, rate_variance = trend
    precision = 1 / (variance + noise_variance)
    gain, rate_gain = variance * precision, covariance * precision
    return Trend(
        value + gain * surprise,
        rate + rate_gain * surprise,
        variance * (1 - gain),
        covariance * (1 - gain),
        rate_variance - rate_gain * covariance,
    )
