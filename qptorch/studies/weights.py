"""Names a plug-in's weights by their values, so that a row never pools the results of different ones."""

import functools
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch

from qptorch.circuits.model.fault_model import FaultModel
from qptorch.decoding.recipe import make_recipe
from qptorch.plugins.plugin import Plugin
from qptorch.rare.predictors import sinter_decoders_by_name
from qptorch.studies.ensembles import digest_of

_DEEPEST = 8  # levels of attributes; a module's own weights count as one
_GLOBAL_TYPES = torch.Tensor, np.ndarray, torch.nn.Module, float
_sinter_digests: dict[int, tuple[Any, str]] = {}


def plugin_weights(model: FaultModel, options: dict[str, Any]) -> dict[str, str]:
    """`sensor` and `solver`, for each that is a plug-in. A sinter decoder counts as a solver."""
    if decoder := sinter_decoders_by_name.get(options["decoder"]):
        return {} if type(decoder).__module__.startswith("sinter.") else {"solver": _digest_before_use(decoder)}
    recipe = make_recipe("surface", **options)
    parts = {"sensor": recipe.sensor, "solver": recipe.solver}
    return {name: weights_digest(part.built(model)) for name, part in parts.items() if isinstance(part, Plugin)}


def _digest_before_use(decoder: Any) -> str:
    """A sinter decoder is made once and may change as it works. Its attributes are its settings."""
    if id(decoder) not in _sinter_digests:
        plain = {name: x for name, x in getattr(decoder, "__dict__", {}).items() if isinstance(x, int | str)}
        _sinter_digests[id(decoder)] = decoder, digest_of([plain, weights_digest(decoder)])[:16]
    return _sinter_digests[id(decoder)][1]


def weights_digest(part: Any) -> str:
    digest = hashlib.sha256()
    for content in _contents(part, _DEEPEST, {}):
        digest.update(content)
    return digest.hexdigest()[:16]


def _contents(value: Any, depth: int, seen: dict[int, Any]) -> Iterator[bytes]:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = value if value.layout == torch.strided else value.to_sparse_coo().coalesce().values()
        yield value.contiguous().reshape(-1).view(torch.uint8).numpy().tobytes()
    elif scipy.sparse.issparse(value):
        yield value.tocsr().data.tobytes()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield value.tobytes()
    elif isinstance(value, float | np.floating):  # a whole number is a setting or a counter
        yield str(value).encode() + b","
    elif depth and id(value) not in seen and not isinstance(value, FaultModel | type) and not inspect.ismodule(value):
        seen[id(value)] = value
        for member in _members(value):
            yield from _contents(member, depth - 1, seen)


def _members(value: Any) -> list[Any]:
    if isinstance(value, Mapping | list | tuple):
        return list(value.values() if isinstance(value, Mapping) else value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__self__]
    if inspect.isfunction(value):
        # Of the globals, lists and counters are more likely a log than weights.
        names = inspect.getclosurevars(value)
        used = [each for _, each in sorted(names.globals.items()) if isinstance(each, _GLOBAL_TYPES)]
        return [names.nonlocals, value.__defaults__, used]
    if not isinstance(value, torch.nn.Module) and hasattr(value, "state_dict"):
        return [value.state_dict()]
    if isinstance(value, torch.nn.Module):
        is_ours = type(value).__module__.startswith("qptorch.")
        plain = {name: x for name, x in vars(value).items() if name != "training" and not (is_ours or name[0] == "_")}
        return [[*value.parameters(), *value.buffers()], plain, [*value.children()]]
    return [getattr(value, "__dict__", {})] if not type(value).__module__.startswith("qptorch.") else []
