"""Processes and sockets: the ring, the worker pool, the publisher and its client."""
