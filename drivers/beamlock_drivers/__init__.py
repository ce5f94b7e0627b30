"""Samples in and out. Knows nothing of OFDM."""
