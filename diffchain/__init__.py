"""Differentiable chains of electric and magnetic dipoles."""

import importlib
from typing import Any

__version__ = "0.1.0"

_LAYERS = "status chain special particles coupling infinite semi_infinite finite fields"


def __getattr__(name: str) -> Any:
    for layer in [*_LAYERS.split(), "design", "parallel", "io"]:
        try:
            module = importlib.import_module(f"diffchain.{layer}")
        except ImportError:
            continue
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    raise AttributeError(name)
