"""The antenna array: its shape, beams, calibration and angles."""
