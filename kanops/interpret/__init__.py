"""Curves, importance, pruning and formulas, for any model that holds kanops layers.

Formulas and penalties live in `kanops.symbolic` and `kanops.training`. They are public here.
"""

from kanops.interpret.attribution import curves, importance
from kanops.interpret.plots import plot
from kanops.interpret.pruning import prune
from kanops.moved import find_moved_submodules
from kanops.symbolic.discovery import discover
from kanops.symbolic.edge_replacement import symbolize
from kanops.symbolic.formulas import formula
from kanops.symbolic.library import Function
from kanops.symbolic.suggestions import suggest
from kanops.training.penalties import l1_entropy_penalty, l2_penalty

__getattr__ = find_moved_submodules(__name__)

__all__ = [
    "Function",
    "curves",
    "discover",
    "formula",
    "importance",
    "l1_entropy_penalty",
    "l2_penalty",
    "plot",
    "prune",
    "suggest",
    "symbolize",
]
