"""Waveform version 1: frame layout, constellations, coding and the transmitter."""
