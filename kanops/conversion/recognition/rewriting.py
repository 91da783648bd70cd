"""Puts a kernel in the place of each expansion and its product, and compiles the graph."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor, fx

from kanops.conversion.recognition import kernel_calls
from kanops.conversion.recognition.errors import LeftLayerError
from kanops.conversion.recognition.expansions import (
    Expansion,
    Product,
    arrange,
    by_input,
    find_product,
    find_weight_order,
    list_sources,
)
from kanops.conversion.recognition.graphs import copy_steps, drop_unused, name_of, skip_reshapes
from kanops.conversion.recognition.matching import Match, Resampled, match_basis
from kanops.conversion.recognition.recording import Recording

# One of the bases whose sum a product's features are, and the order of the weight's axes for it.
_Summand = tuple[Expansion, Match, tuple[int, ...]]


def _list_expanding_products(recording: Recording) -> Iterator[Product]:
    for node in list(recording.graph.nodes):
        product = find_product(recording, node)
        if product is not None and any(list_sources(recording, product.features)):
            yield product


def require_expansion(recording: Recording) -> None:
    if not any(_list_expanding_products(recording)):
        raise ValueError("kanops does not know this kind of KAN layer")


def rewrite(recording: Recording) -> None:
    """Raises LeftLayerError unless every expansion has a kernel."""
    for product in _list_expanding_products(recording):
        summands = _match_features(recording, product, product.features)
        if summands is None:
            raise LeftLayerError(
                "its terms are no B-splines, polynomials, sines or bumps that the kernels have"
            )
        _replace_product(recording, product, summands)
    drop_unused(recording.graph)


def _match_features(
    recording: Recording, product: Product, features: fx.Node
) -> list[_Summand] | None:
    for source in list_sources(recording, features):
        for is_term_major in (False, True):
            expansion = Expansion(recording, source, features, is_term_major)
            match = match_basis(expansion)
            if match is not None and (order := find_weight_order(product, expansion)) is not None:
                return [(expansion, match, order)]
    total = skip_reshapes(features)
    parts = total.all_input_nodes
    has_two_alike = len(parts) == 2 and all(
        p.meta.get("shape") == total.meta["shape"] for p in parts
    )
    if name_of(total) != "add" or total.kwargs or not has_two_alike:
        return None
    first, second = (_match_features(recording, product, part) for part in parts)
    return None if first is None or second is None else first + second


def _replace_product(recording: Recording, product: Product, summands: list[_Summand]) -> None:
    graph = recording.graph
    with graph.inserting_before(product.result):
        y, *others = (_add_kernel(product, *summand) for summand in summands)
        for other in others:
            y = graph.call_function(operator.add, (y, other))
        if product.bias is not None:
            y = graph.call_function(_add_bias, (y, product.bias))
        if not _is_rows(recording, product.result):
            y = graph.call_method("reshape", (y, _build_shape(recording, product.result)))
    y.meta = product.result.meta
    product.result.replace_all_uses_with(y)


def _is_rows(recording: Recording, node: fx.Node) -> bool:
    """Whether it has the shape that the kernels take and give."""
    return node.meta["shape"] == (recording.row_count, recording.count_per_row(node))


def _add_bias(y: Tensor, bias: Tensor) -> Tensor:
    """Under autocast the sum keeps the product's dtype, as that of `linear` does."""
    return y + bias.to(y.dtype)


def _build_shape(recording: Recording, node: fx.Node) -> list[Any]:
    shape: list[Any] = []
    for size, for_one_row in zip(node.meta["shape"], recording.shape(node, 1), strict=True):
        if size == for_one_row:
            shape.append(size)
        else:
            shape.append(node.graph.call_function(operator.mul, (recording.rows, for_one_row)))
    return shape


def _add_kernel(
    product: Product, expansion: Expansion, match: Match, order: tuple[int, ...]
) -> fx.Node:
    recording = expansion.recording
    graph = recording.graph
    sizes = (recording.count_per_row(product.result), expansion.inputs, expansion.terms)
    x = match.x
    if not _is_rows(recording, x):
        x = graph.call_method("reshape", (x, recording.rows, expansion.inputs))
    weight = graph.call_function(arrange, (product.weight, sizes, order))
    arguments = [
        _add_resampling(expansion, given, weight) if isinstance(given, Resampled) else given
        for given in match.arguments
    ]
    return graph.call_function(match.function, (x, weight, *arguments))


def _add_resampling(expansion: Expansion, resampled: Resampled, weight: fx.Node) -> fx.Node:
    recording, source, _, is_term_major = expansion
    graph = recording.graph
    count = len(resampled.points)
    column = tuple((point,) for point in resampled.points)
    points = graph.call_function(kernel_calls.place_points, (column, expansion.inputs, weight))
    if not _is_rows(recording, source):
        points = graph.call_method("view", (points, recording.shape(source, count)))
    values = copy_steps(resampled.node, {source: points, recording.rows: count})
    return graph.call_function(by_input, (values, expansion.inputs, expansion.terms, is_term_major))


def write_source(recording: Recording) -> str:
    return recording.graph.python_code(root_module="self").src


def compile_graph(recording: Recording) -> Callable[..., Tensor]:
    """Returns `forward(layer, x, rows, device)`, which reads the tensors of that layer."""
    code = recording.graph.python_code(root_module="self")
    names: dict[str, Any] = dict(code.globals) | {"__name__": __name__}
    exec(compile(code.src, f"<recorded {type(recording.module).__name__}.forward>", "exec"), names)
    return names["forward"]
