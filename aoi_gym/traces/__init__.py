"""Measured loss logs, as Boolean arrays."""

from aoi_gym.traces.reader import checked_trace, read_trace

__all__ = ["checked_trace", "read_trace"]
