"""Every kind of module, in every state that a user can bring it into."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from harness import MODULES
from support import foreign_layers
from torch import nn

import kanops
from kanops import interpret

ROWS, IMAGES = (40, 4), (6, 4, 5, 6)

# A layer that is in harness.MODULES is here already. Anything else joins by one line.
OURS = {
    **{name: (partial(build, 4, 3), ROWS) for name, build in MODULES.items()},
    "fastkan": (partial(kanops.RBFKANLinear, 4, 3, layer_norm=True), ROWS),
    "batch-norm": (partial(kanops.WaveletKANLinear, 4, 3, batch_norm=True), ROWS),
    "rational": (partial(kanops.RationalKANLinear, 4, 3, 2), ROWS),
    "grouped": (partial(kanops.KANLinear, 4, 3, groups=2), (40, 2, 4)),
    "network": (partial(kanops.KAN, [4, [3, 1], 3]), ROWS),
    "network-with-scaling": (partial(kanops.KAN, [4, 5, 3], scaling=True), ROWS),
    "conv1d": (partial(kanops.KANConv1d, 4, 3, 3, basis="cheby"), (6, 4, 7)),
    "conv2d": (partial(kanops.KANConv2d, 4, 6, 3, padding=1, groups=2), IMAGES),
    "conv3d": (partial(kanops.KANConv3d, 4, 3, 2, basis="wavelet"), (6, 4, 3, 3, 3)),
}
FOREIGN = {
    "foreign-spline": (foreign_layers.Spline, ROWS),
    "foreign-cheby": (foreign_layers.Cheby, ROWS),
    "foreign-fourier": (foreign_layers.Fourier, ROWS),
    "foreign-radial": (foreign_layers.Radial, ROWS),
    "foreign-basis-conv": (foreign_layers.BasisConv, IMAGES),
    "foreign-patch-conv": (foreign_layers.PatchConv, IMAGES),
}


def leave_fresh(module, x):
    pass


def update_grid(module, x):
    module.update_grid(x)


def refine(module, x):
    module.refine(9)


def prune_edges(module, x):
    """Raises the threshold until it cuts something."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "prune uses only this process")
        for threshold in torch.logspace(-2, 1, 25).tolist():
            if sum(row.pruned for row in interpret.prune(module, x, threshold=threshold).rows) > 1:
                return
    raise AssertionError("nothing was pruned")


def prune_and_train_on(module, x):
    """The optimiser's momentum goes on moving the coefficients that were pruned."""
    optimizer = torch.optim.Adam(module.parameters(), 0.05)
    for step in range(3):
        optimizer.zero_grad()
        module(x).square().mean().backward()
        optimizer.step()
        if step == 0:
            prune_edges(module, x)
    optimizer.zero_grad()


def prune_nodes(module, x):
    module.layers[-1].spline_scaler.data[:, 0] = 0
    module.layers[-1].base_weight.data[:, 0] = 0
    interpret.prune(module, x, by="node")


def fit(module, x):
    """The data are far from unit size, so the network gets scalings."""
    y = 300 + 50 * x[:, :3].sin()
    kanops.fit(module, 5 + 20 * x, y, steps=2, grids=[5], progress=False)
    assert module.output_scaling[0].min() > 200
    module.zero_grad()


@dataclass(frozen=True)
class Subject:
    construct: Callable[[], nn.Module]
    shape: tuple[int, ...]
    change: Callable = leave_fresh
    is_foreign: bool = False
    # What a loader that fills in a fresh model's tensors must say, as it cannot do that.
    refusal: str | None = None

    def build(self):
        """Returns what a program's constructor makes. On the meta device nothing is accelerated."""
        module = self.construct()
        if self.is_foreign and not next(module.parameters()).is_meta:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "kanops.accelerate")
                kanops.accelerate(module)
        return module.eval()

    def prepare(self):
        """Returns the module in its state, and an input."""
        module, x = self.build(), torch.randn(self.shape)
        if self.change is not fit:
            for parameter in module.parameters():
                if parameter.requires_grad:
                    parameter.data.add_(0.1 * torch.randn_like(parameter))
        self.change(module, x)
        return module.eval(), x


def _subject(kind, change=leave_fresh, refusal=None):
    return Subject(*(OURS | FOREIGN)[kind], change, kind in FOREIGN, refusal)


_OTHER_SHAPE = "[Ss]ize mismatch|mismatched_sizes"
_WITH_GRIDS = ("spline", "grouped", "network", "conv2d")
# A variant that differs only in its order or its wavelet is pruned as its family is.
_PRUNABLE = [
    kind
    for kind in OURS | FOREIGN
    if not kind.startswith(("spline-order", "spline-fine", "foreign-basis-conv"))
]

SUBJECTS = {
    **{kind: _subject(kind) for kind in OURS | FOREIGN},
    **{f"{kind}/regridded": _subject(kind, update_grid) for kind in _WITH_GRIDS},
    **{f"{kind}/refined": _subject(kind, refine, _OTHER_SHAPE) for kind in _WITH_GRIDS},
    **{f"{kind}/pruned": _subject(kind, prune_and_train_on) for kind in _PRUNABLE},
    "network/nodes-pruned": _subject("network", prune_nodes, _OTHER_SHAPE),
    "network/fitted": _subject("network", fit, "scaling=True"),
    "network-with-scaling/fitted": _subject("network-with-scaling", fit),
}
