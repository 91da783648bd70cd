"""A layer on the ridge basis, which users reach only through `functional` and `accelerate`."""

import torch
from harness import scramble
from torch import nn

from kanops.bases import PROFILES, RIDGE
from kanops.edges import Edges
from kanops.nn.base import EdgeLayer


class Ridges(EdgeLayer):
    def __init__(self, profile, inputs, outputs, is_trained=False, groups=None, dtype=None):
        super().__init__(inputs, outputs, True, groups, None, dtype)
        self.profile = PROFILES.index(profile)
        self.weight = self._new_parameter(5, device=None, dtype=dtype)
        self.base_weight = self._new_parameter(device=None, dtype=dtype)
        scramble(self)
        table = torch.randn(*self.input_shape, 5, 3).clamp(-1.5, 1.5).to(self.weight)
        self.table = nn.Parameter(table) if is_trained else nn.Buffer(table)

    def _all_edges(self):
        tensors = {"base": self.base_weight, "bias": self.bias, "table": self.table}
        return Edges(RIDGE, self.profile, self.weight, **tensors)
