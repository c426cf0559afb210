"""Experiments: their settings, the parallel runner and the result store."""
