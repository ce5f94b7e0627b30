"""From the start of one frame to its header and its bytes."""
