"""Faults that lie outside the methods' model: found in a frame that failed, and taken out of it."""
