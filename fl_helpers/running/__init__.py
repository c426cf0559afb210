"""Running many trials: their keys in the store, workers, the cluster, and the progress bar.

Start with `runner.py`.
"""
