"""The C++ SIMD kernels."""

import os

import torch
from torch import Tensor

from kanops.backends.native import NativeBackend, Words, import_extension, route_words
from kanops.edges import Edges

# As in csrc/cpu/tiling.h.
ENGINES = ("direct", "stream", "narrow", "dense", "sparse", "window", "wavelet")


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
        # For tests and profiling, as indices in ENGINES. A call that the preferred engine cannot
        # run goes to the usual one.
        self.last_engine, self.preferred_engine = 0, -1

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        return None if x.is_cpu else f"the input is on {x.device}"

    def launch(self, x: Tensor, backward: bool, words: Words) -> None:
        is_double, threads = x.dtype is torch.float64, torch.get_num_threads()
        self.last_engine = self.extension.layer(
            self.target, is_double, backward, words, threads, self.preferred_engine
        )

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        self.extension.route(*route_words(logits, chosen, pairs, bounds), torch.get_num_threads())


def create() -> CpuBackend:
    return CpuBackend(os.environ.get("KANOPS_ISA"))
