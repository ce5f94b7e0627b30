"""Checks a set-up against its source, and finds out why nothing decodes."""
