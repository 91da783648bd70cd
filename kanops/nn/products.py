"""Multiplication nodes, as in KAN 2.0."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from kanops.nn.base import Device
from kanops.nn.initialization import Initializable
from kanops.nn.stale_optimizers import replace_tensor


class Products(Initializable):
    """Node n is the product of the next `arities[n]` inputs: arity 1 leaves a plain sum."""

    INITIALIZED = ("arities",)

    arities: Tensor
    bias: nn.Parameter | None

    def __init__(self, arities: Sequence[int], device: Device = None) -> None:
        super().__init__()
        self._arities = list(arities)
        self.register_buffer("arities", torch.tensor(self._arities, device=device))
        self.register_parameter("bias", None)  # A converted pykan network has one.

    def forward(self, x: Tensor) -> Tensor:
        nodes = []
        for factors in x.split(self._arities, -1):
            node, *others = factors.unbind(-1)
            for other in others:
                node = node * other
            nodes.append(node)
        y = torch.stack(nodes, -1)
        return y if self.bias is None else y + self.bias

    def reset_parameters(self) -> None:
        self._initialize(self.INITIALIZED)

    def _fill(self, name: str, tensor: Tensor) -> None:
        tensor.copy_(torch.tensor(self._arities, device="cpu"))

    def owners(self) -> Tensor:
        """Returns the node of each input."""
        return torch.repeat_interleave(self.arities)

    def keep_nodes(self, kept: Tensor) -> None:
        """Shrinks to the nodes numbered in `kept`."""
        for name, tensor in self.state_dict().items():
            replace_tensor(self, name, tensor[kept])
        self._arities = [self._arities[node] for node in kept.tolist()]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (saved := state_dict.get(prefix + "arities")) is not None:
            if len(saved) != len(self._arities):  # One of the two was pruned.
                self.keep_nodes(torch.zeros(len(saved), dtype=torch.int64, device="cpu"))
            self._arities = saved.tolist()
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"arities={self._arities}"
