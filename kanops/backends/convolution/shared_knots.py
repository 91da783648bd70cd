"""Whether a convolution's knots belong to the channel, with no wait for a GPU in each step."""

import weakref

import torch
from torch import Tensor

from kanops.backends.convolution.interface import Window, knots_by_channel
from kanops.edges import Edges
from kanops.torch_private import assert_on_device, get_version

# By the memory of a GPU's knots: their place and version when they were compared, and the answer.
_answers: "weakref.WeakKeyDictionary[torch.UntypedStorage, tuple[object, int | None, bool]]"
_answers = weakref.WeakKeyDictionary()

_STALE = (
    "a KAN convolution's knots were changed behind its back; "
    "assign a new tensor to its grid, or use update_grid or load_state_dict"
)


def shares_features(edges: Edges, window: Window) -> bool:
    """Whether every position in the kernel expands a pixel alike."""
    if not edges.basis.has_knots:
        return edges.basis.has_features
    knots = knots_by_channel(edges, window)
    if knots.is_cpu:
        return bool(_compare_positions(knots))
    if knots.stride(2) == 0:
        return True
    storage = knots.untyped_storage()
    place = (knots.shape, knots.storage_offset())
    version = get_version(knots)
    old_place, old_version, are_shared = _answers.get(storage, (None, None, False))
    # DistributedDataParallel writes the same knots again before every step.
    if place != old_place or (version != old_version and not _is_distributed()):
        if knots.is_meta or (knots.is_cuda and torch.cuda.is_current_stream_capturing()):
            return False
        are_shared = bool(_compare_positions(knots))
        _answers[storage] = (place, version, are_shared)
    elif are_shared:
        # A write through `.data` leaves no trace on the host. The device checks, and nobody waits.
        assert_on_device(_compare_positions(knots), _STALE)
    return are_shared


def _is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def _compare_positions(knots: Tensor) -> Tensor:
    return (knots == knots[:, :, :1]).all()


def forget(knots: Tensor) -> None:
    """Is called by whatever writes knots in place."""
    if type(knots) is Tensor and not knots.is_cpu:
        _answers.pop(knots.untyped_storage(), None)
