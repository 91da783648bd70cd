"""From a KAN's edges to formulas, and from a table to a formula. Import from `kanops.interpret`.

`symbolize` fits c f(a x + b) + d to all of a layer's edges at once, as tensors. `formula` and
`discover` work on a whole formula, as the tree of expression.py. The modules that need SymPy or
SciPy are imported on first use, since those are slow to import.
"""

from kanops.symbolic.formula_list import Candidate

__all__ = ["Candidate"]
