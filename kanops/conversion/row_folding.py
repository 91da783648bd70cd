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


class FoldRows:
    """A forward pre-hook. Pickled modules name this class."""

    leaves_rows_alone = True

    def __init__(self, kinds: frozenset[str]) -> None:
        self.kinds = tuple(sorted(kinds))

    def __call__(self, layer: nn.Module, given: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        inputs: int = layer.in_features  # type: ignore[assignment]
        if given and kind_of(given[0], inputs) in self.kinds and given[0].numel() % inputs == 0:
            return given[0].reshape(-1, inputs), *given[1:]
        return given
