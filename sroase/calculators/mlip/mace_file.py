"""Read a MACE model file without executing the code in it.

The file is a pickle that also contains the TorchScript and Python source of its tensor products. It is read by torch's
restricted unpickler, limited to the layers of MACE and e3nn. The stored source is discarded, and the installed MACE
regenerates the tensor products.
"""

import importlib
import pickle
import zipfile
from typing import Any

import numpy as np

from sroase.core.errors import InputError
from sroase.core.extras import require

_LAYER_PACKAGES = (
    *("e3nn.o3.", "e3nn.nn.", "e3nn.math."),
    *(f"mace.modules.{name}." for name in ("models", "blocks", "radial", "symmetric_contraction", "irreps_tools")),
    *(f"torch.nn.modules.{name}." for name in ("container", "activation", "linear", "normalization")),
)
_ACTIVATIONS = ("torch.nn.functional.silu", "torch.nn.functional.sigmoid", "torch.tanh", "torch.abs", "torch.sigmoid")
_SOURCE_CODE_GLOBALS = ("torch.fx.graph_module.reduce_graph_module", "torch.fx._symbolic_trace.Tracer")
_SHAPE_ATTRIBUTES = (
    "irreps_in",
    "irreps_in1",
    "irreps_in2",
    "irreps_out",
    "shared_weights",
    "weight_numel",
    "correlation",
)
MODEL_LOAD_ERRORS = (
    pickle.UnpicklingError, RuntimeError, ValueError, TypeError, LookupError, AttributeError, ImportError,
    AssertionError, EOFError, OSError,
)  # fmt: skip


def _resolve(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def _make_layer_proxy(layer_class: type) -> type:
    """Subclass an e3nn layer to record the names of its compiled modules instead of loading them."""

    def restore(self: Any, state: dict[str, Any]) -> None:
        names = list(state.get("__codegen__", ()))
        self.__class__ = layer_class
        _resolve("torch.nn.Module").__setstate__(self, {**state, "__codegen__": names})

    return type(layer_class.__name__, (layer_class,), {"__setstate__": restore})


def _resolve_allowed_global(name: str, placeholder_class: type) -> Any:
    """Return the object for the pickled global ``name``, or raise `UnpicklingError` if it is not allowed."""
    if name in _SOURCE_CODE_GLOBALS:
        return placeholder_class
    if name in _ACTIVATIONS or name == "numpy.dtype":
        return _resolve(name)
    if name in ("numpy.core.multiarray.scalar", "numpy._core.multiarray.scalar"):
        return np.float64(0).__reduce__()[0]
    if name.startswith(_LAYER_PACKAGES):
        resolved = _resolve(name)
        is_defined_in_module = isinstance(resolved, type) and f"{resolved.__module__}.{resolved.__name__}" == name
        if is_defined_in_module and issubclass(resolved, _resolve("torch.nn.Module") | tuple):
            return (
                _make_layer_proxy(resolved)
                if issubclass(resolved, _resolve("e3nn.util.codegen.CodeGenMixin"))
                else resolved
            )
    raise pickle.UnpicklingError(f"it references {name}, which is not part of a standard MACE model")


def _get_instructions(layer: Any) -> list[Any]:
    instructions = getattr(layer, "instructions", ())
    return [
        [round(item, 9) if isinstance(item, float) else item for item in instruction] for instruction in instructions
    ]


def _rebuild_generated_modules(model: Any, placeholder_class: type) -> None:
    """Copy the generated modules of a newly built model with the same architecture into ``model``."""
    models = importlib.import_module("mace.modules.models")
    model_class = type(model)
    if model_class not in (models.MACE, models.ScaleShiftMACE):
        raise ValueError(f"it contains a {model_class.__name__}, not a MACE energy model")
    model.__class__ = models.ScaleShiftMACE  # MACE reads the configuration of that class only
    config = _resolve("mace.tools.scripts_utils.extract_config_mace_model")(model)
    model.__class__ = model_class
    template = models.MACE(**{key: value for key, value in config.items() if not key.startswith("atomic_inter_")})
    for path, layer in list(model.named_modules()):
        placeholder_names = [
            name for name, submodule in layer._modules.items() if isinstance(submodule, placeholder_class)
        ]
        for name in [*vars(layer).get("__codegen__", ()), *placeholder_names]:
            source = template.get_submodule(path)
            if type(layer) is _resolve("e3nn.o3.Linear"):  # Versions of MACE group the same inputs in different ways.
                source = type(layer)(layer.irreps_in, layer.irreps_out)
            has_same_shape = all(getattr(layer, key, None) == getattr(source, key, None) for key in _SHAPE_ATTRIBUTES)
            if not has_same_shape or _get_instructions(layer) != _get_instructions(source):
                raise ValueError(f"its layer {path} differs from what this version of MACE builds")
            layer._modules[name] = source._modules[name]


def read_mace_model(path: str) -> Any:
    """Load the model at ``path`` on the CPU with the restricted unpickler."""
    torch = require("torch", "mace")

    def initialize_placeholder(self: Any, *_: Any) -> None:
        torch.nn.Module.__init__(self)

    placeholder_class = type("Blank", (torch.nn.Module,), {"__init__": initialize_placeholder})
    try:
        if not zipfile.is_zipfile(path):
            raise ValueError("it is damaged, or was not saved by torch")
        names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
        dtype_classes = [type(np.dtype(code)) for code in ("f8", "f4", "i8")]
        with torch.serialization.safe_globals(
            [*dtype_classes, *((_resolve_allowed_global(name, placeholder_class), name) for name in names)]
        ):
            model = torch.load(path, map_location="cpu", weights_only=True)
        with torch.random.fork_rng(devices=[]):  # The template model draws random weights.
            _rebuild_generated_modules(model, placeholder_class)
    except MODEL_LOAD_ERRORS as error:
        raise InputError(
            f"Cannot read {path} as a MACE model without running code from it: {str(error)[:200]}. "
            "If you trust its source, pass --trust, or trust=True to get_calculator."
        ) from error
    return model
