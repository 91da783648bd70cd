"""What `formula` and `discover` return."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

# SymPy sets such a name well, with its Greek letter and its subscript.
_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)?")
_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "\n": " "}
)


def _to_text(name: str) -> str:
    return rf"\text{{{name.translate(_ESCAPES)}}}"


class Candidate(NamedTuple):
    expression: Any
    error: float  # the RMS error, over the target's standard deviation
    size: float  # about its operations and decimals


class Formulas(list[Any]):
    """One SymPy expression for each output.

    Attributes:
        symbols: The inputs, in order.
        errors: If data were given, each expression's RMS error over its target's spread.
        candidates: From `discover`: each expression that it weighed, with its error and size.
        fits: From `discover`: False if it found nothing good.
        noise: From `discover`: the errors of y that it took, "absolute", "relative", "mixed" or
            "given".
    """

    errors: list[float] | None = None
    candidates: Sequence[Candidate] = ()
    fits = True
    noise: str | None = None

    def __init__(
        self, expressions: Sequence[Any], symbols: Sequence[Any], errors: list[float] | None = None
    ) -> None:
        super().__init__(expressions)
        self.symbols = list(symbols)
        self.errors = errors

    def rounded(self, digits: int = 3) -> "Formulas":
        """Cuts the constants to `digits` significant digits, for reading. It drops `errors`."""
        import sympy

        def shorten(constant: Any) -> Any:
            text = f"{float(constant):.{digits}g}"
            if text.lstrip("-").isdecimal():
                return sympy.Integer(text)
            return sympy.Float(text, digits)

        cut = [e.xreplace({c: shorten(c) for c in e.atoms(sympy.Float)}) for e in self]
        return Formulas(cut, self.symbols)

    def latex(self, digits: int = 3) -> list[str]:
        import sympy

        names = {s: _to_text(s.name) for s in self.symbols if not _PLAIN_NAME.fullmatch(s.name)}
        return [sympy.latex(expression, symbol_names=names) for expression in self.rounded(digits)]

    def _repr_latex_(self) -> str:
        return "\n".join(f"$$y_{{{n}}} = {text}$$" for n, text in enumerate(self.latex()))


def make_symbols(names: Sequence[str] | None, count: int) -> list[Any]:
    import sympy

    names = [f"x{n}" for n in range(count)] if names is None else list(names)
    if not len(set(names)) == len(names) == count:
        raise ValueError(f"names must be {count} different names, got {names}")
    return [sympy.Symbol(name) for name in names]
