"""Forward and backward passes through the paper's neural network, at any weights.

Dense products go through NumPy, which reads a client's flat array in place. On AMD processors its
BLAS is also faster than torch's.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import softmax

from fl_helpers.checks import Ints
from fl_helpers.learners.base import Flat
from fl_helpers.learners.inputs import Inputs

Layers = list[tuple[Flat, Flat]]
"""Each layer's weight and bias, shaped as `nn.Linear` has them."""


def forward(layers: Layers, inputs: Inputs) -> Callable[[Ints], torch.Tensor]:
    """A function from rows of `inputs` to their logits. It suits hundreds of rows at a time."""
    first_layer = inputs.layer(*layers[0])
    later = [(weight.T, torch.tensor(bias)) for weight, bias in layers[1:]]

    def logits(rows: Ints) -> torch.Tensor:
        z = first_layer(rows)
        for matrix, bias in later:
            z = torch.from_numpy(z.relu_().numpy() @ matrix).add_(bias)
        return z

    return logits


def backward(layers: Layers, x: Flat, labels: Ints, gradient: Layers) -> None:
    """Write the gradient of the mean cross-entropy on these samples into `gradient`."""
    values = [x.reshape(len(x), -1).T]  # a column for each sample: faster for small batches
    for layer, (weight, bias) in enumerate(layers, 1):
        z = weight @ values[-1]
        z += bias[:, None]
        values.append(z if layer == len(layers) else np.maximum(z, 0, out=z))
    error = softmax(values.pop(), axis=0)
    error[labels, np.arange(len(x))] -= 1
    error /= len(x)
    for layer in reversed(range(len(layers))):
        weight, bias = gradient[layer]
        np.matmul(error, values[layer].T, out=weight)
        error.sum(axis=1, out=bias)
        if layer:
            error = layers[layer][0].T @ error
            error *= values[layer] > 0
