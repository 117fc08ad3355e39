"""Metrics, the view behind `top`, and the latency history, all from the snapshots that the engine pushes.

It asks the engine nothing, so no scrape can slow a request. It needs `common`.
"""
