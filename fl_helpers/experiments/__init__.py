"""One experiment: its settings, its set-up, a single trial, and the table of its results.

Start with `experiment.py`, then read `setup.py` and `trial.py`. Running many trials is the job of
`running/`.
"""
