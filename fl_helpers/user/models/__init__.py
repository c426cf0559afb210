"""Users' PyTorch models: building one, checking that it can train, and keeping its state.

These modules import torch.
"""
