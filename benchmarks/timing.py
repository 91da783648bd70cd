"""Times rivals in turns, so that a noisy machine treats them alike."""

import ctypes
import gc
import math
import re
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor, nn

from kanops import backends
from kanops.backends.cpu import CpuBackend

_BURST_SECONDS = 0.02
_FAR_BEHIND = 0.5  # seconds a call: such a rival sits out most rounds
LEAST_SAMPLES = 3


def now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def _status_bytes(name: str) -> int:
    return 1024 * int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def peak_bytes(run: Callable[[], object], device: str) -> float | None:
    """How far one call raises the process's memory. None where that cannot be read."""
    gc.collect(1)
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        run()
        return torch.cuda.max_memory_allocated() - before
    if sys.platform != "linux":
        return None
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status_bytes("VmRSS")
    run()
    return _status_bytes("VmHWM") - before


def fma_peak() -> float:
    """FLOP/s of back-to-back FMAs on all threads."""
    cpu = backends.load("cpu")
    assert isinstance(cpu, CpuBackend)
    rates = []
    for _ in range(3):
        began = now()
        rates.append(
            cpu.extension.burn_fmas(cpu.target, 2_000_000, torch.get_num_threads())
            / (now() - began)
        )
    return max(rates)


@dataclass
class Contestant:
    """`forward` gives a result, and `finish` (if any) completes a training step from it."""

    name: str
    role: str  # "ours", "peer", or "other" for what is only shown beside them
    rows: int
    forward: Callable[[], Tensor]
    finish: Callable[[Tensor], object] | None
    threads: int | None = None
    repeats: int = 1  # `forward` makes so many calls, where one is too short to time.
    calls: int = 1
    peak: float | None = None
    samples: list[tuple[float, float]] = field(default_factory=list)

    def once(self) -> tuple[float, float]:
        began = now()
        result = self.forward()
        middle = now()
        if self.finish is None:
            return middle - began, middle - began
        self.finish(result)
        return middle - began, now() - began

    def prepare(self, device: str, memory: bool = True) -> None:
        """Warms up, and then measures memory. No call here is a sample."""
        with torch.set_grad_enabled(self.finish is not None):
            self.once()
            times: list[tuple[float, float]] = []
            self.peak = peak_bytes(lambda: times.append(self.once()), device) if memory else None
            seconds = (times or [self.once()])[0][1]
        self.calls = max(
            1 if seconds > _BURST_SECONDS else 3, min(300, int(_BURST_SECONDS / seconds))
        )

    def burst(self) -> None:
        threads = torch.get_num_threads()
        torch.set_num_threads(self.threads or threads)
        with torch.set_grad_enabled(self.finish is not None):
            times = [self.once() for _ in range(self.calls)]
        torch.set_num_threads(threads)
        forward, step = zip(*times, strict=True)
        self.samples.append((statistics.median(forward), statistics.median(step)))

    def seconds(self) -> tuple[float, float]:
        forward, step = zip(*self.samples, strict=True)
        return statistics.median(forward) / self.repeats, statistics.median(step) / self.repeats


def take_turns(rivals: Sequence[Contestant]) -> None:
    """One round. A slow peer far behind the best stops after LEAST_SAMPLES."""
    best = min((c.seconds()[1] for c in rivals if c.samples and c.role == "peer"), default=math.inf)
    for rival in rivals:
        if len(rival.samples) < LEAST_SAMPLES or rival.seconds()[1] <= max(_FAR_BEHIND, 2 * best):
            rival.burst()


def step_seconds(contestants: Sequence[Contestant], rounds: int = LEAST_SAMPLES) -> list[float]:
    """A short race on the CPU, for sweeps over many shapes."""
    for contestant in contestants:
        contestant.prepare("cpu", memory=False)
    for _ in range(rounds):
        for contestant in contestants:
            contestant.burst()
    return [contestant.seconds()[1] for contestant in contestants]


def layer_step(
    name: str,
    role: str,
    module: nn.Module,
    x: Tensor,
    train: bool = True,
    threads: int | None = None,
) -> Contestant:
    """The layer as a user calls it, and a backward pass to the input and every parameter."""
    module = module.to(x.device)
    x = x.detach().requires_grad_(train)
    wanted = [x, *(p for p in module.parameters() if p.requires_grad)]
    gradient: list[Tensor] = []

    def finish(y: Tensor) -> None:
        if not gradient:
            gradient.append(torch.randn_like(y))
        torch.autograd.grad(y, wanted, gradient, allow_unused=True)

    return Contestant(name, role, len(x), lambda: module(x), finish if train else None, threads)
