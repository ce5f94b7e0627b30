"""From a stream of samples to the positions of frames."""
