"""The antenna array: steering vectors, beamspace and calibration."""
