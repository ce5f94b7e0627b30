"""Portable vector types for Numba kernels, and an FFT built on them."""
