"""Telling one signal from others that overlap it, whatever the waveform."""
