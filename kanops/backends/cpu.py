"""The C++ SIMD kernels."""

import os

import torch
from torch import Tensor

from kanops.backends.native import NativeBackend, import_extension, route_words
from kanops.edges import Edges

ENGINES = ("direct", "dense", "sparse")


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
        self.last_engine = 0  # an index in ENGINES, for tests and profiling

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        return None if x.is_cpu else f"the input is on {x.device}"

    def launch(self, x: Tensor, backward: bool, words: tuple[int, ...]) -> None:
        self.last_engine = self.extension.layer(
            self.target, x.dtype is torch.float64, backward, words, torch.get_num_threads()
        )

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        self.extension.route(*route_words(logits, chosen, pairs, bounds), torch.get_num_threads())


def create() -> CpuBackend:
    return CpuBackend(os.environ.get("KANOPS_ISA"))
