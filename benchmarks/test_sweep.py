"""Seeded random spline layers: the lead over the best eager peer, and the choice of engine."""

import math
import random
import statistics
from functools import partial

import pytest
import rivals
import torch
from timing import Contestant, layer_step, step_seconds

import kanops
from kanops import backends
from kanops.backends import passes
from kanops.backends.cpu import ENGINES
from kanops.edges import ByParameter

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("ignore")]


def shapes(count=100):
    """(rows, inputs, outputs, grid), log-uniform. Larger ones are beyond the peers."""
    generator, found = random.Random(0), []
    while len(found) < count:
        rows, inputs, outputs, grid = (
            round(math.exp(generator.uniform(math.log(low), math.log(high))))
            for low, high in ((1, 8192), (1, 1024), (1, 1024), (3, 64))
        )
        if inputs * grid * max(rows, outputs) <= 1 << 22 and rows * inputs * outputs <= 1 << 27:
            found.append((rows, inputs, outputs, grid))
    return found


def described(ratios, worst):
    shape = worst(ratios, key=ratios.get)
    return "median {:.2f} ×, worst {:.2f} × ({} × {} → {}, grid {})".format(
        statistics.median(ratios.values()), ratios[shape], *shape
    )


def test_lead_over_the_best_eager_peer(summarize):
    leads = {}
    for shape in shapes():
        peers = {name: make for name, make in rivals.splines(*shape).items() if name != "pykan"}
        if not peers:
            pytest.skip("needs the peers")
        x = torch.randn(shape[:2])
        layers = [kanops.KANLinear(*shape[1:]), *(make() for make in peers.values())]
        ours, *theirs = step_seconds([layer_step("", "peer", layer, x) for layer in layers])
        leads[shape] = min(theirs) / ours
    summarize("Speed-up over the best eager peer", described(leads, min))


def chosen_and_best(cpu, run):
    """The time of a pass on the engine that is chosen, and on the fastest that can run it."""

    def on(engine):
        cpu.preferred_engine = engine
        try:
            run()
        finally:
            cpu.preferred_engine = -1
        return cpu.last_engine

    able = [engine for engine in range(len(ENGINES)) if on(engine) == engine]
    times = step_seconds([Contestant("", "other", 1, partial(on, e), None) for e in able])
    return times[able.index(on(-1))], min(times)


def test_choice_of_engine(summarize):
    cpu, wanted, losses = backends.load("cpu"), ByParameter(True, True, False, True, False), {}
    for shape in shapes():
        edges = kanops.KANLinear(*shape[1:]).requires_grad_(False)._edges()
        x, dy = torch.randn(shape[:2]), torch.randn(shape[0], shape[2])
        forward = chosen_and_best(cpu, partial(passes.layer_forward, cpu, x, edges))
        backward = chosen_and_best(
            cpu, partial(passes.layer_backward, cpu, x, edges, dy, True, wanted)
        )
        losses[shape] = (forward[0] + backward[0]) / (forward[1] + backward[1])
    summarize("The chosen engines' time over the best ones'", described(losses, max))
    close = sum(loss <= 1.15 for loss in losses.values())
    summarize("Shapes on which that is within 15%", f"{close} of {len(losses)}")
