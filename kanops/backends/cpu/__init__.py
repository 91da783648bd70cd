"""The back end for processors: the C++ SIMD kernels of csrc/cpu."""

from kanops.backends.cpu.backend import ENGINES, CpuBackend, Images

__all__ = ["ENGINES", "CpuBackend", "Images"]
