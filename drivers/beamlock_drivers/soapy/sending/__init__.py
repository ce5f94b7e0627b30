"""Sends bursts from one channel of a radio: at given times, or in a stream with silence between."""
