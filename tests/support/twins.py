"""Marks the tests that hold kernels to plain NumPy."""

import functools
from unittest import mock

from beamlock.simd.jit.kernels import Kernel

TWINNED = set()
"""The kernels named by all test files that have been imported."""


def twin_of(*kernels):
    """The test compares these kernels with plain NumPy. It fails unless it calls each,
    itself or through another kernel."""
    TWINNED.update(kernels)

    def decorate(test):
        @functools.wraps(test)
        def watched(*arguments, **keywords):
            called, call = set(), Kernel.__call__

            def noting(kernel, *arguments):
                called.update(kernel.needs)
                return call(kernel, *arguments)

            with mock.patch.object(Kernel, "__call__", noting):
                test(*arguments, **keywords)
            missed = [kernel.__name__ for kernel in kernels if kernel not in called]
            assert not missed, f"the twin never called {missed}"

        return watched

    return decorate
