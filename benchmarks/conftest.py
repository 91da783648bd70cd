"""`pytest benchmarks`: runs each case's contestants in turns, and prints one table."""

import json
import os
import platform
import re
import statistics
from pathlib import Path

import pytest
import rivals
import torch
from provenance import commit
from timing import LEAST_SAMPLES, fma_peak, take_turns

from kanops import backends

CASES = pytest.StashKey[list]()
SUMMARIES = pytest.StashKey[list]()


def pytest_addoption(parser):
    parser.addoption("--results", type=Path, help="also write the table to this JSON file")
    parser.addoption("--rounds", type=int, default=7, help="turns that each contestant gets")
    parser.addoption("--full", action="store_true", help="add compiled peers and the long cases")


def pytest_xdist_auto_num_workers(config):
    return 0  # nothing may run beside a timing


def pytest_configure(config):
    config.stash[CASES], config.stash[SUMMARIES] = [], []
    config.addinivalue_line("markers", "full: runs only with --full")
    rivals.FULL = config.getoption("full", False)


def pytest_collection_modifyitems(config, items):
    if not rivals.FULL:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("full")])
        items[:] = [item for item in items if not item.get_closest_marker("full")]


def pytest_benchmark_group_stats():
    return []  # its own table would show our layer alone


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return request.param


@pytest.fixture
def summarize(request):
    """Takes a label and a figure that is not one race."""
    return lambda label, figure: request.config.stash[SUMMARIES].append((label, figure))


@pytest.fixture
def race(benchmark, request, device):
    """Takes a title, the contestants with ours first, and the FLOPs of our training step."""

    def run(title, contestants, flops=None, rounds=None):
        torch.manual_seed(0)
        ours, *others = contestants
        for contestant in contestants:
            contestant.prepare(device)
        peaks = []

        def between():
            take_turns(others)
            if flops and device == "cpu":
                peaks.append(fma_peak())

        rounds = max(LEAST_SAMPLES, rounds or request.config.option.rounds)
        benchmark.pedantic(ours.burst, setup=between, rounds=rounds)
        case = {
            "title": title if device == "cpu" else f"{title} ({device})",
            "fma_peak": statistics.median(peaks) if peaks else None,
            "flops": flops,
            "contestants": [
                {
                    "name": c.name,
                    "role": c.role,
                    "rows": c.rows,
                    "forward": c.seconds()[0],
                    "step": c.seconds()[1],
                    "trains": c.finish is not None,
                    "peak": c.peak,
                    "samples": len(c.samples),
                }
                for c in contestants
            ],
        }
        benchmark.extra_info.update(case)
        request.config.stash[CASES].append(case)

    return run


def hardware():
    info = Path("/proc/cpuinfo").read_text() if os.path.exists("/proc/cpuinfo") else ""
    model = re.findall(r"model name\s*: (.*)", info) or [platform.processor()]
    gpu = f", {torch.cuda.get_device_name()}" if torch.cuda.is_available() else ""
    return (
        f"{model[0]}{gpu}, {torch.get_num_threads()} threads, kernels on "
        f"{backends.load('cpu').instruction_set}, torch {torch.__version__} on "
        f"{torch.backends.cpu.get_cpu_capability()}"
    )


def pytest_terminal_summary(terminalreporter, config):
    cases, write = config.stash[CASES], terminalreporter.write_line
    summaries = config.stash[SUMMARIES]
    if not cases and not summaries:
        return
    terminalreporter.section("medians of interleaved rounds, float32")
    write(hardware())
    write(
        f"{'':36}{'forward ms':>11}{'rows/s':>12}{'step ms':>11}{'rows/s':>12}"
        f"{'time/ours':>11}{'peak MB':>9}"
    )
    for case in cases:
        ours, title = case["contestants"][0], case["title"]
        if case["fma_peak"]:
            share = case["flops"] / ours["step"] / case["fma_peak"]
            title += f"   [{share:.0%} of the FMA peak, {case['fma_peak'] / 1e9:.0f} GFLOP/s]"
        write(title, bold=True)
        for c in case["contestants"]:
            forward, step = (
                f"{c[key] * 1e3:11.3f}{c['rows'] / c[key]:12,.0f}" for key in ("forward", "step")
            )
            memory = "" if c["peak"] is None else f"{c['peak'] / 2**20:9.1f}"
            write(
                f"  {c['name']:34}{forward}{step if c['trains'] else '':23}"
                f"{c['step'] / ours['step']:11.2f}{memory}"
            )
    for label, figure in summaries:
        write(f"{label}: {figure}")
    if config.option.results:
        run = {"commit": commit(), "hardware": hardware(), "cases": cases, "summaries": summaries}
        config.option.results.write_text(json.dumps(run) + "\n")
