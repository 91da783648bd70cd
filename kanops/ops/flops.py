"""What `FlopCounterMode` counts for a layer: two operations for each product on an edge."""

import math

from torch import Tensor

from kanops.backends.checks import edge_shape
from kanops.edges import Edges, Experts, Kind, Routing


def products_per_edge(edges: Edges) -> int:
    """The bases that are non-zero at a point, and SiLU."""
    if edges.kind == Kind.WAVELET:
        return 1
    live = edges.variant + 1 if edges.kind == Kind.SPLINE else edges.weight.shape[-1]
    return live + (edges.base is not None)


def of_pass(x: Tensor, experts: Experts, routing: Routing | None) -> int:
    """Forward, or one gradient. A mixture's rows are taken to spread evenly over its experts."""
    products = sum(edge_shape(e)[-2] * products_per_edge(e) for e in experts.values())
    total = 2 * math.prod(x.shape) * products
    return total if routing is None else total * routing.gates.shape[1] // (len(routing.bounds) - 1)
