"""What the codes gain: on white noise, and through the whole receiver."""
