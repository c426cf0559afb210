"""Users' functions: hashing them for the store's keys, and copying them for each trial.

`parcel.py` is the way in.
"""
