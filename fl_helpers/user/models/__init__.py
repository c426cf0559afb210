"""Users' PyTorch models: building one, checking that it can train, and finding out what it does.

These modules import torch.
"""
