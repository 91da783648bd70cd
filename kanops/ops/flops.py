"""What `FlopCounterMode` counts for a layer: two operations for each product on an edge."""

import math

from torch import Tensor

from kanops.edges import ByOperand, Edges, Experts, Routing


def products_per_edge(edges: Edges) -> int:
    """Counts the terms that are non-zero at a point, and SiLU."""
    if not edges.basis.has_features:
        return 1
    live = edges.basis.live_terms(edges.variant, edges.weight.shape[-1])
    return live if edges.base is None else live + 1


def count_pass(x: Tensor, experts: Experts, routing: Routing | None) -> int:
    """Counts a forward pass, or one gradient. Rows are taken to spread evenly over the experts."""
    products = sum(edges.shape()[-2] * products_per_edge(edges) for edges in experts.values())
    total = 2 * math.prod(x.shape) * products
    if routing is None:
        return total
    return total * routing.gates.shape[1] // (len(routing.bounds) - 1)


def backward_passes(wanted: ByOperand[bool]) -> int:
    """dx takes one pass, and all the parameters' gradients together take another."""
    return int(wanted.x) + int(any(any(expert) for expert in wanted.experts))
