"""Import paths that a release documented, kept working although their code lives elsewhere."""

import importlib.abc
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType


class _Aliases(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, homes: Mapping[str, Sequence[str]]) -> None:
        self.homes = homes

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in self.homes else None

    def exec_module(self, module: ModuleType) -> None:
        for home in self.homes[module.__name__]:
            name, _, path = home.rpartition("=")
            found = pkgutil.resolve_name(path)
            names = {name: found} if name else vars(found)
            vars(module).update({k: v for k, v in names.items() if not k.startswith("_")})


def keep_importable(homes: Mapping[str, Sequence[str]]) -> None:
    """Give each old module the names of some of today's, or single ones as "Old=module:New"."""
    sys.meta_path.insert(0, _Aliases(homes))
