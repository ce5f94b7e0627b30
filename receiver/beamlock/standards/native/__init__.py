"""Our own waveform, version 1, and the paper's methods."""
