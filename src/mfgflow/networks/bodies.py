"""The stacks of layers inside the networks."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from mfgflow.errors import require_choice, require_count, require_number
from mfgflow.resources import require_memory

ACTIVATIONS = {"relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh, "gelu": nn.GELU}
MAX_WIDTH, MAX_DEPTH = 65_536, 1000


def require_layers(
    inputs: int, outputs: int, width: int, depth: int, activation: str, modes: int = 1
) -> None:
    """A layer has a matrix of weights for each of its `modes`."""
    require_count("width", width, high=MAX_WIDTH)
    require_count("depth", depth, high=MAX_DEPTH)
    require_choice("activation", activation, ACTIVATIONS)
    weights = width * (inputs + outputs + modes * width * (depth - 1))
    # Each weight comes with a gradient, Adam's two moments, and a copy for the checkpoint.
    require_memory(20 * weights, "Training this network", "Lower network.width or network.depth.")


def perceptron(inputs: int, outputs: int, width: int, depth: int, activation: str) -> nn.Sequential:
    """`depth` hidden layers of `width` units."""
    require_layers(inputs, outputs, width, depth, activation)
    layers: list[nn.Module] = []
    for before in [inputs] + [width] * (depth - 1):
        layers += [nn.Linear(before, width), ACTIVATIONS[activation]()]
    return nn.Sequential(*layers, nn.Linear(width, outputs))


class _ResidualLayer(nn.Module):
    def __init__(self, before: int, after: int, activation: str, dropout: float) -> None:
        super().__init__()
        self.skip = nn.Identity() if before == after else nn.Linear(before, after, bias=False)
        self.branch = nn.Sequential(
            nn.Linear(before, after),
            nn.LayerNorm(after),
            ACTIVATIONS[activation](),
            nn.Dropout(dropout),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.skip(x) + self.branch(x)


def residual(
    inputs: int,
    outputs: int,
    width: int,
    depth: int,
    activation: str,
    dropout: float,
    bottleneck: float,
) -> nn.Sequential:
    """A skip around every hidden layer. The inner ones are `bottleneck` times as wide."""
    require_layers(inputs, outputs, width, depth, activation)
    require_number("dropout", dropout, at_least=0, below=1)
    require_number("bottleneck", bottleneck, above=0, at_most=1)
    inner = max(1, round(width * bottleneck))
    widths = [width if layer in (0, depth - 1) else inner for layer in range(depth)]
    layers = [_ResidualLayer(*sizes, activation, dropout) for sizes in pairwise([inputs, *widths])]
    return nn.Sequential(*layers, nn.Linear(width, outputs))


@torch.no_grad()
def weight_norm(body: nn.Module) -> float | None:
    """K = |A_L| prod max(|(A_j, b_j)|, 1) by largest absolute row sums, for plain ReLU stacks."""
    if not all(isinstance(layer, nn.Linear | nn.ReLU) for layer in body.children()):
        return None
    *hidden, last = (layer for layer in body.children() if isinstance(layer, nn.Linear))
    norm = float(last.weight.abs().sum(1).max())
    for layer in hidden:
        norm *= max(float((layer.weight.abs().sum(1) + layer.bias.abs()).max()), 1)
    return norm
