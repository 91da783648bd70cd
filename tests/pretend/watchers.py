import copy

from pretend_device import watching

import kanops


def events_of(function):
    events = []
    with watching(events.append):
        function()
    return events


def kernels_of(function):
    return [event.name for event in events_of(function) if event.launch]


def assert_matches_reference(module, x, y, tolerance=1e-4):
    with kanops.backend("reference"):
        expected = copy.deepcopy(module).cpu()(x.cpu())
    assert (y.cpu() - expected).norm() <= tolerance * expected.norm()
