"""Some layers fold whatever they are given into rows. Their replacements must too."""

from torch import Tensor, nn


def odd_shapes(inputs: int, outputs: int) -> dict[str, tuple[int, ...]]:
    """Returns a shape of each kind. No length equals a width by chance."""
    length = min({2, 3, 4} - {inputs, outputs})
    return {
        "vector": (inputs,),
        "single": (3, 1, inputs),
        "sequence": (5, length, inputs),
        "wide": (3, 2 * inputs),
    }


def kind_of(x: Tensor, inputs: int) -> str:
    if x.shape[-1:] != (inputs,):
        return "wide"
    if x.dim() < 3:
        return "vector" if x.dim() == 1 else "rows"
    return "single" if x.shape[1:-1] == (1,) else "sequence"


def fold_rows(x: Tensor, inputs: int, kinds: tuple[str, ...]) -> Tensor:
    if kind_of(x, inputs) in kinds and x.numel() % inputs == 0:
        return x.reshape(-1, inputs)
    return x


class FoldRows:
    """A forward pre-hook for a converted layer. Pickled modules name this class."""

    leaves_rows_alone = True

    def __init__(self, kinds: frozenset[str]) -> None:
        self.kinds = tuple(sorted(kinds))

    def __call__(self, layer: nn.Module, given: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        inputs: int = layer.in_features  # type: ignore[assignment]
        return (fold_rows(given[0], inputs, self.kinds), *given[1:]) if given else given
