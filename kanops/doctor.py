"""`kanops doctor`: what is available here, and whether it is right."""

import torch

import kanops
from kanops import backends
from kanops.backends.cpu import CpuBackend
from kanops.backends.interface import Backend, UnavailableError
from kanops.backends.selfcheck import find_fault, small_edges
from kanops.edges import KIND_NAMES, WAVELETS, Kind

_BASES = {
    name: (kind, 3 if kind == Kind.SPLINE else 0) for kind, name in enumerate(KIND_NAMES[:-1])
}
_BASES |= {name: (Kind.WAVELET, variant) for variant, name in enumerate(WAVELETS)}


def _check(backend: Backend, device: torch.device) -> tuple[list[str], bool]:
    x, lines, passed = torch.zeros(1, 2, device=device), [], []
    if reason := backend.refusal(x, None):
        return [f"not usable: {'there is no GPU' if device.type == 'cpu' else reason}"], True
    for name, basis in (_BASES | {"routing": None}).items():
        if basis and backend.refusal(x, small_edges(*basis, torch.Generator())):
            continue
        if fault := find_fault(backend, device, torch.float32, basis):
            lines.append(f"{name} FAILED: {fault}")
        else:
            passed.append(name)
    return [
        f"matches the reference on {device}: {', '.join(passed) or 'nothing'}",
        *lines,
    ], not lines


def examine() -> bool:
    """Prints the findings. False if a back end that can run here gives wrong results."""
    gpus = [torch.device("cuda", n) for n in range(torch.cuda.device_count())]
    print(
        f"kanops {kanops.__version__}, torch {torch.__version__}, {torch.get_num_threads()} threads"
    )
    print(f"GPUs: {', '.join(map(torch.cuda.get_device_name, gpus)) or 'none'}")
    print(f"back end: {backends.forced() or 'chosen for each call'}")
    healthy = True
    for name in backends.NAMES[1:]:
        try:
            backend = backends.load(name)
        except UnavailableError as error:
            print(f"{name}: not usable: {error}")
            continue
        if isinstance(backend, CpuBackend):
            sets = ", ".join(backend.extension.instruction_sets)
            threads = (
                "OpenMP" if backend.extension.threaded else "one thread (built without OpenMP)"
            )
            print(f"{name}: using {backend.instruction_set} of {sets}; {threads}")
        for device in gpus if gpus and name != "cpu" else [torch.device("cpu")]:
            lines, right = _check(backend, device)
            print(*(f"{name}: {line}" for line in lines), sep="\n")
            healthy &= right
    return healthy
