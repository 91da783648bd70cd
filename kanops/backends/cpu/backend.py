"""Hands calls to the extension kanops._C."""

import os
from typing import NamedTuple

import torch
from torch import Tensor

from kanops.backends.interface import Call, Gradients, RationalCall
from kanops.backends.native import (
    NativeBackend,
    PackedCall,
    import_extension,
    pack_call,
    pack_route,
)
from kanops.edges import Edges

# An engine is one of this back end's loop nests. csrc/cpu/tiling.h says what each is for.
ENGINES = ("direct", "stream", "narrow", "dense", "sparse", "window", "wavelet")
_ANY_ENGINE = -1
_VECTOR_BYTES = {"avx512": 64, "avx2": 32, "baseline": 16}


class Images(NamedTuple):
    """The x of a convolution. csrc/cpu/images.h explains the fields."""

    batch: int
    height: int
    width: int
    two_dimensional: bool
    x_channels_last: bool
    y_channels_last: bool


class CpuBackend(NativeBackend):
    name = "cpu"

    def __init__(self, instruction_set: str | None = None) -> None:
        self.extension = import_extension(
            "_C", "winograd", "repeat_forward", "look_up", "rational", "is_amd", "add_sparse_gram"
        )
        usable = self.extension.instruction_sets
        self.instruction_set = instruction_set or usable[0]
        if self.instruction_set not in usable:
            raise ValueError(
                f"KANOPS_ISA is {instruction_set!r}, but this machine runs {', '.join(usable)}"
            )
        self.target = usable.index(self.instruction_set)
        self.vector_bytes = _VECTOR_BYTES[self.instruction_set]
        # kanops/backends/products.py says why.
        is_wide_amd = self.extension.is_amd and self.instruction_set == "avx512"
        self.outruns_mkl = is_wide_amd and torch.backends.mkl.is_available()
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

    def winograd(self, call: Call, images: Images, y: Tensor, *gradients: Tensor | None) -> None:
        """Fills y. Or, given dx and the parameters' gradients, takes y as dy and fills those."""
        is_double = y.dtype is torch.float64
        packed = pack_call(call, (y, *gradients))
        threads = torch.get_num_threads()
        self.extension.winograd(self.target, is_double, bool(gradients), packed, threads, *images)

    def forward_rational(self, call: RationalCall, y: Tensor) -> None:
        self._launch_rational(call, (0, y.data_ptr(), 0))

    def backward_rational(self, call: RationalCall, dy: Tensor, dx: Tensor, grad: Tensor) -> None:
        self._launch_rational(call, (dy.data_ptr(), dx.data_ptr(), grad.data_ptr()))

    def _launch_rational(self, call: RationalCall, results: tuple[int, int, int]) -> None:
        """csrc/cpu/rational.h explains the fields."""
        x, coefficients, is_signed = call
        if x.dtype is not coefficients.dtype:
            raise TypeError(f"the compiled kernels cannot take {x.dtype}")
        sizes = (*x.shape, len(coefficients), is_signed)
        packed = (*sizes, coefficients.data_ptr(), x.data_ptr(), *results)
        is_double = x.dtype is torch.float64
        self.extension.rational(self.target, is_double, torch.get_num_threads(), packed)

    def backward_with_table(
        self, call: Call, dy: Tensor, dx: Tensor, grads: Gradients, table_grad: Tensor
    ) -> None:
        """Runs the backward pass of a ridge layer, and fills the gradient of its table too."""
        self.launch(dy, True, pack_call(call, (dy, dx, *grads, table_grad)))

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        self.extension.route(*pack_route(logits, chosen, pairs, bounds), torch.get_num_threads())


def create() -> CpuBackend:
    return CpuBackend(os.environ.get("KANOPS_ISA"))
