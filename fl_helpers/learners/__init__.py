"""Learners: each holds a global model, takes the devices' local steps, and measures the result.

`base.py` says what a learner must do, and `choice.py` picks the fastest that suits a model. A
learner never sees the radio.
"""
