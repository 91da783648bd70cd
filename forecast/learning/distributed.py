"""What training needs to know of the other processes, if there are any."""

from torch import distributed


def rank_and_size() -> tuple[int, int]:
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def is_main_process() -> bool:
    return rank_and_size()[0] == 0


def broadcast(*values: float) -> list[float]:
    """Returns the first rank's values, so that all ranks decide alike."""
    shared = list(values)
    if rank_and_size()[1] > 1:
        distributed.broadcast_object_list(shared)
    return shared
