"""Fits the table of kanops/backends/convolution/costs.py to this machine, and prints it.

    PYTHONPATH=benchmarks python scripts/fit_convolution_costs.py [--shapes 600]

Run it on a quiet machine, and judge a new table by `pytest benchmarks/test_convolution_speed.py
--full`, which draws other shapes.
"""

import argparse
import sys
from collections import defaultdict
from functools import partial

import torch
from convolution_shapes import draw_convolutions
from fit_cpu_costs import SEED, THREADS, Sample, fit_costs, time_nanoseconds

from kanops import backends
from kanops.backends.convolution import Window, costs
from kanops.backends.convolution.patches import PatchMethod
from kanops.backends.convolution.pixels import PixelMethod
from kanops.backends.convolution.winograd import WinogradMethod
from kanops.backends.cpu import CpuBackend
from kanops.edges import ByParameter
from kanops.ops.convolution import with_groups

METHODS = {"winograd": WinogradMethod, "pixels": PixelMethod, "patches": PatchMethod}


def measure(cpu: CpuBackend, shapes: int) -> dict[tuple[str, bool], list[Sample]]:
    samples = defaultdict(list)
    for _, conv, x in draw_convolutions(shapes, SEED):
        y = conv.requires_grad_(False)(x)
        edges = with_groups(conv.layer._edges())
        window = Window(list(conv.kernel_size), list(conv.stride), list(conv.dilation))
        wanted = ByParameter(*(t is not None for t in edges.parameters()))._replace(bias=False)
        shape = costs.describe(x, edges, window, cpu.vector_bytes)
        for name in ("winograd", "pixels" if PixelMethod.suits(x, edges, window) else "patches"):
            build = partial(METHODS[name], cpu, x, edges, window)
            *work, _ = costs.count_work(name, shape)  # The fit adds the call itself.
            for is_backward in (False, True):
                run = partial(run_pass, build, y, wanted, is_backward)
                run()
                samples[name, is_backward].append((tuple(work), time_nanoseconds(run)))
    return samples


def run_pass(build: partial, y: torch.Tensor, wanted: ByParameter[bool], is_backward: bool) -> None:
    if is_backward:
        build().backward(y, True, wanted)
    else:
        build().forward(y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shapes", type=int, default=600, help="how many layers to time")
    shapes = parser.parse_args().shapes
    cpu = backends.load("cpu")
    assert isinstance(cpu, CpuBackend)
    torch.set_num_threads(THREADS)
    print("_COSTS = {")
    print(f"    # {'':20}{''.join(f'{kind:<10}' for kind in costs.Work._fields).rstrip()}")
    for (name, is_backward), samples in sorted(measure(cpu, shapes).items()):
        fitted, error = fit_costs(samples)
        key = f'("{name}", {is_backward}):'
        cells = "".join(f"{f'{cost:.3g},':<10}" for cost in fitted).rstrip(", ")
        print(f"    {key:<21}({cells}),".replace("e+0", "e"))
        print(f"{name}: the median error is {error:.0%}", file=sys.stderr)
    print("}  # fmt: skip")


if __name__ == "__main__":
    main()
