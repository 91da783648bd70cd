"""Keeps the first release's module paths working, for its programs and its pickles."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_FOLDERS = {
    "command": "cli commands plotting",
    "learning": "fitting losses presets training windows",
    "papers": "datasets m4 protocol",
    "pipeline": "auto backtest forecaster intervals panel storage",
}
_NEW_PATHS = {
    f"kanops.forecast.{name}": f"kanops.forecast.{folder}.{name}"
    for folder, names in _FOLDERS.items()
    for name in names.split()
}


class _Moved(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _NEW_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_NEW_PATHS[module.__name__])


def keep_old_paths() -> None:
    sys.meta_path.append(_Moved())
