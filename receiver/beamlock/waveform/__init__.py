"""Waveform version 1: frame layout, constellations, packets and the transmitter."""
