"""Checks the paper: its baselines, a Monte Carlo run, and its figures."""
