"""`kanops doctor`: what is available here, and whether it is right."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import kanops
from kanops import backends
from kanops.backends import passes, self_check
from kanops.backends.cpu import CpuBackend
from kanops.backends.interface import Backend, UnavailableError
from kanops.bases import WAVELETS
from kanops.cli import doctor_speed
from kanops.edges import Edges, RowList
from kanops.nn.base import EdgeLayer
from kanops.ops.route import route

_LAYERS: dict[str, Callable[..., EdgeLayer]] = {
    "spline": kanops.KANLinear,
    "polynomial": kanops.ChebyKANLinear,
    "fourier": kanops.FourierKANLinear,
    "rbf": kanops.RBFKANLinear,
    **{name: partial(kanops.WaveletKANLinear, wavelet=name) for name in WAVELETS},
}

# These widths span several of any kernel's tiles, and fill none exactly.
_INPUTS = 18
_OUTPUTS = 67
_TOP_K = 2


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--speed", action="store_true", help="time each back end instead, in about a minute")
    add("--save", action="store_true", help="with --speed, use the fastest on this GPU from now on")


def run(arguments: Namespace) -> int:
    if not (arguments.speed or arguments.save):
        return 0 if examine() else 1
    first_of_each_kind = {doctor_speed.device_name(gpu): gpu for gpu in reversed(_find_gpus())}
    for device in first_of_each_kind.values() or [torch.device("cpu")]:
        doctor_speed.report(device, arguments.save)
    return 0


def _find_gpus() -> list[torch.device]:
    accelerator = torch.accelerator.current_accelerator()
    if accelerator is None:
        return []
    return [torch.device(accelerator.type, n) for n in range(torch.accelerator.device_count())]


def examine() -> bool:
    """Prints the findings. Returns False if a back end that can run here gives wrong results."""
    gpus = _find_gpus()
    threads = torch.get_num_threads()
    print(f"kanops {kanops.__version__}, torch {torch.__version__}, {threads} threads")
    print(f"GPUs: {', '.join(map(doctor_speed.device_name, gpus)) or 'none'}")
    print(f"back end: {backends.forced_name() or 'chosen for each call'}")
    healthy = True
    for name in backends.NAMES:
        if name == "reference":
            continue
        try:
            backend = backends.load(name)
        except UnavailableError as error:
            print(f"{name}: not usable: {error}")
            continue
        if isinstance(backend, CpuBackend):
            sets = ", ".join(backend.extension.instruction_sets)
            source = backend.extension.threads
            print(f"{name}: using {backend.instruction_set} of {sets}; threads from {source}")
        devices = gpus if gpus and name != "cpu" else [torch.device("cpu")]
        for device in devices:
            healthy &= _check_backend(name, backend, device)
    return healthy


def _check_backend(name: str, backend: Backend, device: torch.device) -> bool:
    x = torch.zeros(1, _INPUTS, device=device)
    if reason := backend.refusal(x, None):
        print(f"{name}: not usable: {'there is no GPU' if device.type == 'cpu' else reason}")
        return True
    faults = {}
    for label, make in _LAYERS.items():
        edges = make(_INPUTS, _OUTPUTS, bias=True).requires_grad_(False).to(device)._edges()
        if not backend.refusal(x, edges):
            faults[label] = _find_fault(backend, x, edges)
    faults["routing"] = _catch(self_check.find_routing_fault, backend, x, _TOP_K)

    passed = ", ".join(label for label, fault in faults.items() if not fault) or "nothing"
    print(f"{name}: matches the reference on {device}: {passed}")
    for label, fault in faults.items():
        if fault:
            print(f"{name}: {label} FAILED: {fault}")
    return not any(faults.values())


def _catch(check: Callable[..., str | None], *arguments: object) -> str | None:
    try:
        return check(*arguments)
    except Exception as error:  # Compilers and drivers raise all kinds.
        return self_check.describe_error(error)


def _find_fault(backend: Backend, x: Tensor, edges: Edges) -> str | None:
    """Checks both passes, of the layer alone and as an expert."""
    with backends.backend("reference"):
        as_expert = RowList(route(x, _TOP_K), expert=0, kept=x)
    all_gradients = tuple(t is not None for t in (x, *edges.parameters()))
    for rows in (None, as_expert):
        call = passes.build_call(x, edges, x.dtype, rows)
        for wanted in (None, all_gradients):
            if fault := _catch(self_check.find_layer_fault, backend, call, wanted):
                return fault
    return None
