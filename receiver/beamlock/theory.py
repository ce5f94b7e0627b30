"""What theory says of CFO estimation: the analytic MSE, its asymptote, and the lower bound."""

from beamlock.standards.native.methods.fs_beam.theory import (
    analytic_cfo_mse,
    asymptotic_cfo_mse,
    cfo_cramer_rao_bound,
)

__all__ = ["analytic_cfo_mse", "asymptotic_cfo_mse", "cfo_cramer_rao_bound"]
