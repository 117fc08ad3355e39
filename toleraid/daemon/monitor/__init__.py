"""Metrics, the view behind `top`, and the latency history, all from the snapshots that the engine pushes."""

from .monitor import Monitor

__all__ = ["Monitor"]
