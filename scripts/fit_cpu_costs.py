"""Fits the tables of csrc/cpu/costs.cpp to this machine, and prints them.

    python scripts/fit_cpu_costs.py [--shapes 300]

It times every engine on seeded random layers, on two threads. Then it finds the non-negative cost
of each kind of work that gives the least squared relative error. Run it on a quiet machine, and
judge new tables by `pytest benchmarks/test_sweep.py --full`, which draws other shapes.
"""

import argparse
import math
import random
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy.optimize import nnls

import kanops
from kanops import backends
from kanops.backends import passes
from kanops.backends.cpu import ENGINES, CpuBackend
from kanops.edges import ByParameter, Edges

KINDS_OF_WORK = ("products", "expansions", "weights", "results", "extra", "inputs", "knots")
# The float32 lanes and the vector registers of each instruction set.
VECTOR_UNITS = {"avx512": (16, 32), "avx2": (8, 16)}
SEED = 1  # benchmarks/test_sweep.py uses 0.
THREADS = 2
SAMPLES = 5
MOST_PRODUCTS = 1 << 28  # This keeps the slowest engine near a second.

Sample = tuple[tuple[float, ...], float]  # These are the counts of work, and the nanoseconds.


def draw_layers(count: int) -> Iterator[tuple[int, Edges]]:
    """Yields (rows, edges) with log-uniform sizes. Splines and polynomials take turns."""
    generator = random.Random(SEED)

    def draw(low: int, high: int) -> int:
        return round(math.exp(generator.uniform(math.log(low), math.log(high))))

    drawn = 0
    while drawn < count:
        rows, inputs, outputs = draw(1, 8192), draw(1, 1024), draw(1, 1024)
        if drawn % 2:
            layer = kanops.ChebyKANLinear(inputs, outputs, degree=draw(2, 16))
        else:
            layer = kanops.KANLinear(inputs, outputs, grid_size=draw(3, 64))
        edges = layer.requires_grad_(False)._edges()
        if rows * edges.weight.numel() <= MOST_PRODUCTS:
            drawn += 1
            yield rows, edges


def time_nanoseconds(run: Callable[[], object]) -> float:
    times = []
    for _ in range(SAMPLES):
        began = time.perf_counter_ns()
        run()
        times.append(time.perf_counter_ns() - began)
    return statistics.median(times)


def make_passes(cpu: CpuBackend, rows: int, edges: Edges) -> dict[str, Callable[[], object]]:
    outputs, inputs, _ = edges.weight.shape
    x = torch.randn(rows, inputs)
    dy = torch.randn(rows, outputs)
    wanted = ByParameter(*(parameter is not None for parameter in edges.parameters()))
    return {
        "Forward": partial(passes.layer_forward, cpu, x, edges),
        "Backward": partial(passes.layer_backward, cpu, x, edges, dy, True, wanted),
    }


def measure(cpu: CpuBackend, shapes: int) -> dict[str, dict[str, list[Sample]]]:
    """Returns the samples by table and by engine."""
    samples: dict[str, dict[str, list[Sample]]] = defaultdict(lambda: defaultdict(list))
    for rows, edges in draw_layers(shapes):
        outputs, inputs, bases = edges.weight.shape
        shape = (edges.basis.kind, edges.variant, rows, inputs, outputs, bases)
        family = "Spline" if edges.basis.has_knots else "Other"
        for direction, run in make_passes(cpu, rows, edges).items():
            for engine, name in enumerate(ENGINES):
                cpu.preferred_engine = engine
                run()
                if cpu.last_engine != engine:
                    continue
                work = cpu.extension.count_work(engine, *shape, *VECTOR_UNITS[cpu.instruction_set])
                samples[f"k{family}{direction}"][name].append((work, time_nanoseconds(run)))
    return samples


def fit_costs(samples: list[Sample]) -> tuple[np.ndarray, float]:
    """Returns the costs of each kind of work and then of a call, and the median relative error."""
    work = np.array([(*counts, 1.0) for counts, _ in samples])  # The 1 is for making any call.
    nanoseconds = np.array([taken for _, taken in samples])
    relative = work / nanoseconds[:, None]
    costs, _ = nnls(relative, np.ones(len(samples)))
    return costs, float(np.median(np.abs(relative @ costs - 1)))


def print_table(table: str, by_engine: dict[str, list[Sample]]) -> None:
    print(f"constexpr Work {table}[] = {{")
    print(f"    //            {''.join(f'{kind:<12}' for kind in KINDS_OF_WORK).rstrip()}")
    last = max(ENGINES.index(name) for name in by_engine)
    for name in ENGINES[: last + 1]:
        if name not in by_engine:
            print(f"    /* {name:<6} */ {{}},")
            continue
        costs, error = fit_costs(by_engine[name])
        cells = "".join(f"{f'{cost:.3g},':<12}" for cost in costs[:-1]).rstrip(", ")
        print(f"    /* {name:<6} */ {{{cells}}},  // median error {error:.0%}")
    print("};")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shapes", type=int, default=300, help="how many layers to time")
    shapes = parser.parse_args().shapes
    cpu = backends.load("cpu")
    if not isinstance(cpu, CpuBackend) or cpu.instruction_set not in VECTOR_UNITS:
        parser.error("the costs are fitted under AVX2 or AVX-512, and this build runs neither")
    torch.set_num_threads(THREADS)
    for table, by_engine in measure(cpu, shapes).items():
        print_table(table, by_engine)


if __name__ == "__main__":
    main()
