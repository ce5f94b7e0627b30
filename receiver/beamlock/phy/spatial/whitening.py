"""Making what the antennas share white, so that a loud source counts no more than the noise."""

import numpy as np

from beamlock.dtypes import Samples

# Of the mean power. It keeps the matrix invertible when there is no noise, or an antenna is dead.
_LOADING = 1e-5


def gram(samples: Samples) -> Samples:
    """XᴴX over the last two axes, [instant, antenna], with damaged samples as zeros."""
    products: Samples = samples.conj().swapaxes(-1, -2) @ samples
    return products if np.isfinite(products).all() else np.nan_to_num(products, posinf=0, neginf=0)


def whiteners(grams: Samples) -> Samples:
    """W with (XW)ᴴ(XW) = I, for each Gram matrix XᴴX."""
    size = grams.shape[-1]
    level = np.trace(grams, axis1=-2, axis2=-1).real[..., None, None] / size
    loaded = grams.astype(np.complex128) + (_LOADING * level + 1e-30) * np.eye(size)
    inverse: Samples = np.linalg.inv(np.linalg.cholesky(loaded)).astype(np.complex64)
    return inverse.conj().swapaxes(-1, -2)
