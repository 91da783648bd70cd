"""Finds the products of weights with terms that were expanded from an input, and their layouts."""

from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import torch
from torch import Tensor, fx

from kanops.conversion.recognition.graphs import evaluate, find_dependents, list_steps, name_of
from kanops.conversion.recognition.recording import Recording

_WITH_BIAS = {"conv1d", "conv2d", "linear"}
_PRODUCTS = _WITH_BIAS | {"einsum", "matmul", "mm"}
_TRIAL_ROWS = 2


class Product(NamedTuple):
    result: fx.Node
    features: fx.Node  # the operand that depends on x
    weight: fx.Node
    bias: fx.Node | None


class Expansion(NamedTuple):
    """`features` has some terms for each value in `source`, and depends on x through no other."""

    recording: Recording
    source: fx.Node
    features: fx.Node
    is_term_major: bool  # whether a row's features go by (term, input), and not by (input, term)

    @property
    def inputs(self) -> int:
        return self.recording.count_per_row(self.source)

    @property
    def terms(self) -> int:
        return self.recording.count_per_row(self.features) // self.inputs

    def list_steps(self) -> list[fx.Node]:
        return list_steps(self.features, [self.source])

    def evaluate(self, points: Tensor, node: fx.Node | None = None) -> Tensor:
        """(rows, inputs) -> (rows, inputs, terms) of the features, or of a node of their size."""
        values = evaluate(self.recording, node or self.features, {self.source: points}, len(points))
        return by_input(values, self.inputs, self.terms, self.is_term_major)


def by_input(features: Tensor, inputs: int, terms: int, is_term_major: bool) -> Tensor:
    """Returns them as (rows, inputs, terms)."""
    if is_term_major:
        return features.reshape(-1, terms, inputs).mT
    return features.reshape(-1, inputs, terms)


def find_product(recording: Recording, node: fx.Node) -> Product | None:
    """Returns the node's operands, if it multiplies something that depends on x by a weight."""
    is_summed = name_of(node) == "sum" and name_of(node.all_input_nodes[0]) == "mul"
    if name_of(node) not in _PRODUCTS and not is_summed:
        return None
    multiplication = node.all_input_nodes[0] if is_summed else node
    operands = [given for given in multiplication.all_input_nodes if "shape" in given.meta]
    of_x = find_dependents(recording.x, recording.rows)
    features = [given for given in operands if given in of_x]
    weights = [given for given in operands if given not in of_x]
    has_bias = len(weights) == 2 and name_of(node) in _WITH_BIAS
    if len(features) != 1 or not (len(weights) == 1 or has_bias):
        return None
    return Product(node, features[0], weights[0], weights[1] if has_bias else None)


def list_sources(recording: Recording, features: fx.Node) -> Iterator[fx.Node]:
    """Yields, from the latest, each smaller tensor that all the features' paths from x cross."""
    count = recording.count_per_row(features)
    of_x = find_dependents(recording.x)
    for node in reversed(list_steps(features)):
        if node not in of_x:
            continue
        inputs = recording.count_per_row(node)
        is_smaller = 0 < inputs < count and count % inputs == 0
        if is_smaller and recording.x not in list_steps(features, [node]):
            yield node
        if name_of(node) in _PRODUCTS:  # Before it, inputs are mixed, and not expanded.
            return


def find_weight_order(product: Product, expansion: Expansion) -> tuple[int, ...] | None:
    """Returns the order in which the weight holds outputs (0), inputs (1) and terms (2)."""
    recording = expansion.recording
    sizes = (recording.count_per_row(product.result), expansion.inputs, expansion.terms)
    shape = product.weight.meta["shape"]
    if shape.numel() != sizes[0] * sizes[1] * sizes[2]:
        return None
    features = torch.randn(_TRIAL_ROWS, sizes[1] * sizes[2], dtype=torch.float64)
    weight = torch.randn(shape).double()
    given = {product.features: features, product.weight: weight}
    if product.bias is not None:
        given[product.bias] = torch.zeros(product.bias.meta["shape"], dtype=torch.float64)
    theirs = evaluate(recording, product.result, given, _TRIAL_ROWS).reshape(_TRIAL_ROWS, -1)
    terms = by_input(features, *sizes[1:], expansion.is_term_major)
    for order in permutations(range(3)):
        if torch.allclose(
            theirs, torch.einsum("rim,oim->ro", terms, arrange(weight, sizes, order))
        ):
            return order
    return None


def arrange(weight: Tensor, sizes: tuple[int, ...], order: tuple[int, ...]) -> Tensor:
    """Returns the weight as (outputs, inputs, terms). It holds those `sizes` in that order."""
    held = weight.reshape([sizes[axis] for axis in order])
    return held.permute([order.index(axis) for axis in range(3)]).contiguous()
