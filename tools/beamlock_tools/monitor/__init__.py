"""A web page that shows a running daemon."""

from beamlock_tools.monitor.server import monitoring

__all__ = ["monitoring"]
