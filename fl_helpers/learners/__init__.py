"""Learners: they hold the global model, run local SGD, and apply a round's coefficients."""
