"""From a frame to symbols and packets."""
