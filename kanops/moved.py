"""Keeps the module paths of earlier releases working, for their programs and their pickles."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module that a release had, and its place now. Both are under `kanops.`. The new module must
# offer every class and function of the old one that a pickle can name.
MOVED_MODULES = {
    # These are from release 0.1.
    "forecast.auto": "forecast.pipeline.auto",
    "forecast.backtest": "forecast.pipeline.backtest",
    "forecast.cli": "cli",
    "forecast.commands": "cli",
    "forecast.datasets": "forecast.papers.datasets",
    "forecast.fitting": "forecast.learning.fitting",
    "forecast.forecaster": "forecast.pipeline.forecaster",
    "forecast.intervals": "forecast.pipeline.conformal_intervals",
    "forecast.losses": "forecast.learning.losses",
    "forecast.m4": "forecast.papers.m4",
    "forecast.panel": "forecast.pipeline.panel",
    "forecast.plotting": "forecast.report.forecast_plot",
    "forecast.presets": "forecast.learning.presets",
    "forecast.protocol": "forecast.papers.protocol",
    "forecast.reading.layout": "forecast.reading.header",
    "forecast.storage": "forecast.pipeline.storage",
    "forecast.training": "forecast.learning.training",
    "forecast.windows": "forecast.learning.windows",
    "ops.checks": "backends.checks",
    "ops.passes": "backends.passes",
    "peers": "conversion.readers",
    "triton_kernels.dense": "triton_kernels.fused",
    # These are from release 0.2.
    "backends.chunked": "backends.eager.chunked",
    "backends.costs": "backends.gpu.costs",
    "backends.cuda": "backends.gpu.cuda",
    "backends.even_splines": "backends.eager.even_splines",
    "backends.gemm": "backends.gpu.gemm",
    "backends.live_splines": "backends.eager.live_splines",
    "backends.plain": "backends.eager.backend",
    "backends.selfcheck": "backends.self_check",
    "backends.triton": "backends.gpu.triton",
    "backends.winners": "backends.gpu.tuning_cache",
    "conversion.shapes": "conversion.row_folding",
    "doctor": "cli.doctor",
    "forecast.command.cli": "cli",
    "forecast.command.commands": "cli",
    "forecast.command.plotting": "forecast.report.forecast_plot",
    "forecast.moved": "moved",
    "forecast.pipeline.intervals": "forecast.pipeline.conformal_intervals",
    "forecast.pipeline.mix": "forecast.pipeline.ensemble",
    "forecast.pipeline.outlook": "forecast.pipeline.prediction",
    "forecast.pipeline.procedure": "forecast.pipeline.fit_pipeline",
    "forecast.pipeline.spikes": "forecast.pipeline.outliers",
    "forecast.pipeline.spreads": "forecast.pipeline.residual_intervals",
    "forecast.reading.placing": "forecast.reading.resampling",
    "forecast.reading.stamps": "forecast.reading.dates",
    "forecast.reading.timecolumn": "forecast.reading.time_column",
    "interpret.calls": "symbolic.sympy_functions",
    "interpret.constants": "symbolic.constants",
    "interpret.curvefit": "symbolic.edge_fitting",
    "interpret.discovery": "symbolic.discovery",
    "interpret.figures": "interpret.plots",
    "interpret.fitting": "training.fit",
    "interpret.formulas": "symbolic.formulas",
    "interpret.library": "symbolic.library",
    "interpret.search.algebra": "symbolic.simplify",
    "interpret.search.loop": "symbolic.search",
    "interpret.search.polish": "symbolic.constant_fitting",
    "interpret.search.results": "symbolic.selection",
    "interpret.search.shapes": "symbolic.mutations",
    "interpret.search.tree": "symbolic.expression",
    "interpret.search.wording": "symbolic.sympy_conversion",
    "interpret.shadow": "symbolic.symbolic_trace",
    "interpret.steering": "symbolic.suggestions",
    "interpret.symbolic": "symbolic.edge_replacement",
    "interpret.tidy": "symbolic.snapping",
    "interpret.trial_networks": "symbolic.initial_guesses",
    "interpret.views": "interpret.edge_curves",
    "nn.retirement": "nn.stale_optimizers",
    "ops.derivatives": "ops.higher_order.layer",
    "ops.flat": "ops.flatten",
    "ops.form": "ops.higher_order.form",
    "ops.partials": "ops.higher_order.partials",
    "ops.registered": "ops.custom_ops",
    "ops.transforms": "ops.higher_order.transforms",
    "solving": "linalg",
    "speed": "cli.doctor_speed",
    "surgery": "conversion.replace",
    "triton_kernels.mothers": "triton_kernels.wavelet_functions",
    # This is from a later release.
    "nn.constants": "ops.constants",
}
_NEW_PATHS = {f"kanops.{old}": f"kanops.{new}" for old, new in MOVED_MODULES.items()}
# These packages are gone. Each is an empty one now, through which its modules are found. Its own
# names are those of the module beside it.
_EMPTIED_PACKAGES = {
    "kanops.forecast.command": "kanops.cli",
    "kanops.interpret.search": "kanops.symbolic.formula_list",
}


class _MovedModuleFinder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name in _EMPTIED_PACKAGES:
            return ModuleSpec(name, self, is_package=True)
        return ModuleSpec(name, self) if name in _NEW_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        if name in _EMPTIED_PACKAGES:
            names = vars(import_module(_EMPTIED_PACKAGES[name]))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("_")})
        else:
            sys.modules[name] = import_module(_NEW_PATHS[name])


def keep_old_paths() -> None:
    # It goes first, since an old folder that is left with its `__pycache__` would still import.
    sys.meta_path.insert(0, _MovedModuleFinder())


def find_moved_submodules(package: str) -> Callable[[str], ModuleType]:
    """Returns a `__getattr__` for a package whose old submodules needed no import of their own."""

    def get_attribute(name: str) -> ModuleType:
        if f"{package}.{name}" not in _NEW_PATHS:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return import_module(f"{package}.{name}")

    return get_attribute
