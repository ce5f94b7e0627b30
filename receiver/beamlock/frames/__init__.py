"""Our own waveform, from a stretch of samples to its frames' results."""
