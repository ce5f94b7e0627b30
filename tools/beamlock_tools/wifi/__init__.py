"""Recorded 802.11 frames, as they are and through a simulated array."""
