"""`kanops doctor`: what is available here, and whether it is right."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import torch

import kanops
from kanops import backends, speed
from kanops.backends import costs, loading, selfcheck
from kanops.backends.checks import checked
from kanops.backends.cpu import CpuBackend
from kanops.backends.interface import Backend, Call, UnavailableError
from kanops.edges import WAVELETS, RowList
from kanops.nn.base import EdgeLayer
from kanops.ops.route import route

_LAYERS: dict[str, Callable[..., EdgeLayer]] = {
    "spline": kanops.KANLinear,
    "polynomial": kanops.ChebyKANLinear,
    "fourier": kanops.FourierKANLinear,
    "rbf": kanops.RBFKANLinear,
} | {name: partial(kanops.WaveletKANLinear, wavelet=name) for name in WAVELETS}


def _faults(backend: Backend, device: torch.device) -> Iterator[tuple[str, str | None]]:
    """For each operation that the back end has. The widths span tiles, and fill none."""
    x, coarse = torch.zeros(1, 18, device=device), costs.precision(torch.float32) == "tf32"
    with backends.backend("reference"):
        listed = RowList(route(x, 2), 0, x)
    for name, make in _LAYERS.items():
        edges = make(18, 67, bias=True).requires_grad_(False).to(device)._edges()
        if backend.refusal(x, edges):
            continue
        sizes, edges, shape = checked(x, edges)
        gradients = tuple(t is not None for t in (x, *edges[2:-1]))
        calls = [Call(sizes, edges, x, shape, x.dtype, rows) for rows in (None, listed)]
        faults = (
            selfcheck.layer_fault(backend, c, w, coarse) for c in calls for w in (None, gradients)
        )
        yield name, next(filter(None, faults), None)
    yield "routing", selfcheck.routing_fault(backend, x, 2)


def _check(backend: Backend, device: torch.device) -> tuple[list[str], bool]:
    if reason := backend.refusal(torch.zeros(1, 2, device=device), None):
        return [f"not usable: {'there is no GPU' if device.type == 'cpu' else reason}"], True
    faults = dict(_faults(backend, device))
    passed = ", ".join(name for name, fault in faults.items() if not fault) or "nothing"
    failed = [f"{name} FAILED: {fault}" for name, fault in faults.items() if fault]
    return [f"matches the reference on {device}: {passed}", *failed], not failed


def _accelerators() -> list[torch.device]:
    found = torch.accelerator.current_accelerator()
    count = torch.accelerator.device_count() if found else 0
    return [torch.device(found.type, n) for n in range(count) if found]


def examine() -> bool:
    """Prints the findings. False if a back end that can run here gives wrong results."""
    gpus, threads = _accelerators(), torch.get_num_threads()
    print(f"kanops {kanops.__version__}, torch {torch.__version__}, {threads} threads")
    print(f"GPUs: {', '.join(map(speed.device_name, gpus)) or 'none'}")
    print(f"back end: {backends.forced() or 'chosen for each call'}")
    healthy = True
    for name in backends.NAMES[1:]:
        try:
            backend = loading.load(name)
        except UnavailableError as error:
            print(f"{name}: not usable: {error}")
            continue
        if isinstance(backend, CpuBackend):
            sets = ", ".join(backend.extension.instruction_sets)
            source = backend.extension.threads
            print(f"{name}: using {backend.instruction_set} of {sets}; threads from {source}")
        for device in gpus if gpus and name != "cpu" else [torch.device("cpu")]:
            lines, right = _check(backend, device)
            print(*(f"{name}: {line}" for line in lines), sep="\n")
            healthy &= right
    return healthy


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--speed", action="store_true", help="time each strategy instead, in about a minute")
    add("--save", action="store_true", help="with --speed, use the winners on this GPU from now on")


def doctor(arguments: argparse.Namespace) -> int:
    """List the back ends, and check each against the reference."""
    if not (arguments.speed or arguments.save):
        return 0 if examine() else 1
    kinds = {speed.device_name(device): device for device in reversed(_accelerators())}
    for device in kinds.values() or [torch.device("cpu")]:
        speed.report(device, arguments.save)
    return 0
