"""Samples over ZeroMQ, in and out."""
