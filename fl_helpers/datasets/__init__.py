"""Samples and labels in memory: `Dataset`, MNIST, the synthetic data, and splits among devices.

Readers of users' files are in `user/files/`.
"""
