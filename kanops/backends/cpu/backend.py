"""Hands calls to the extension kanops._C."""

import os

import torch
from torch import Tensor

from kanops.backends.native import NativeBackend, PackedCall, import_extension, pack_route
from kanops.edges import Edges

# An engine is one of this back end's loop nests. csrc/cpu/tiling.h says what each is for.
ENGINES = ("direct", "stream", "narrow", "dense", "sparse", "window", "wavelet")
_ANY_ENGINE = -1


class CpuBackend(NativeBackend):
    name = "cpu"

    def __init__(self, instruction_set: str | None = None) -> None:
        self.extension = import_extension("_C")
        usable = self.extension.instruction_sets
        self.instruction_set = instruction_set or usable[0]
        if self.instruction_set not in usable:
            raise ValueError(
                f"KANOPS_ISA is {instruction_set!r}, but this machine runs {', '.join(usable)}"
            )
        self.target = usable.index(self.instruction_set)
        # These index ENGINES, for tests and profiling. A call that the preferred engine cannot
        # run goes to the usual one.
        self.last_engine = 0
        self.preferred_engine = _ANY_ENGINE

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        return None if x.is_cpu else f"the input is on {x.device}"

    def launch(self, x: Tensor, backward: bool, packed: PackedCall) -> None:
        is_double = x.dtype is torch.float64
        self.last_engine = self.extension.layer(
            self.target, is_double, backward, packed, torch.get_num_threads(), self.preferred_engine
        )

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        self.extension.route(*pack_route(logits, chosen, pairs, bounds), torch.get_num_threads())


def create() -> CpuBackend:
    return CpuBackend(os.environ.get("KANOPS_ISA"))
