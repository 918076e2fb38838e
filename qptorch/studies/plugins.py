"""Importing the modules that `--plugin` names, here and on workers. Nothing else imports a user's code."""

import functools
import importlib
import importlib.util
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, Self

import sinter

from qptorch.base.errors import InputError, first_line
from qptorch.decoding.presets import all_presets
from qptorch.rare.predictors import sinter_decoders_by_name
from qptorch.studies.ensembles import digest_of

_SINTER_FUNCTION = "sinter_decoders"


class PluginModule(NamedTuple):
    """Enough for a worker to import it, if that has it installed or shares the files."""

    directory: Path  # the command's
    name: str  # of a module, or of a file
    function: str  # that returns sinter decoders by name

    @classmethod
    def named(cls, text: str) -> Self:
        name, _, function = text.rpartition(":") if text.rpartition(":")[2].isidentifier() else ("", "", "")
        return cls(Path.cwd(), name or text, function if name else "")


def load_plugins(plugins: Iterable[PluginModule]) -> None:
    for plugin in plugins:
        _load(plugin)


@functools.cache
def _load(plugin: PluginModule) -> None:
    try:
        module = _imported(plugin)
        function = getattr(module, plugin.function) if plugin.function else getattr(module, _SINTER_FUNCTION, dict)
        decoders: object = function()
    except Exception as error:  # a user's code may raise anything
        raise InputError(
            f"cannot load the plug-in {plugin.name}: {type(error).__name__}: {first_line(error)}"
        ) from error
    if not isinstance(decoders, Mapping):
        raise InputError(f"the function of the plug-in {plugin.name} must return sinter decoders by name")
    for name, decoder in decoders.items():
        if name.lower() in all_presets():
            raise InputError(f"the plug-in {plugin.name} has a sinter decoder `{name}`, but that name is taken")
        if isinstance(decoder, sinter.Decoder) or hasattr(decoder, "compile_decoder_for_dem"):
            sinter_decoders_by_name[name.lower()] = decoder


def _imported(plugin: PluginModule) -> ModuleType:
    """A file in the command's directory is found without its `.py` too, and before an installed module of its name."""
    path = plugin.directory / (plugin.name if plugin.name.endswith(".py") else f"{plugin.name}.py")
    if (directory := str(path.parent)) not in sys.path:
        sys.path.append(directory)  # at the end, so that no file there hides a library
    if not path.is_file() and plugin.name.endswith(".py"):
        raise FileNotFoundError(f"there is no {path}")
    if not path.is_file():
        importlib.invalidate_caches()
        return importlib.import_module(plugin.name)
    if getattr(known := sys.modules.get(path.stem), "__file__", None) == str(path):
        return sys.modules[path.stem]
    is_taken = known or getattr(importlib.util.find_spec(path.stem.partition(".")[0]), "origin", str(path)) != str(path)
    name = f"{path.stem}_{digest_of(str(path))[:8]}" if is_taken else path.stem
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module
