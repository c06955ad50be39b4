"""The base of the public pytrees, whose methods can be handed to `jax.jit`."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx


class _Method(eqx.Module):
    """A bound method that is a pytree, and is hashed and compared as Python's own are.

    `jax.jit` hashes its function. Equinox's methods hash their object's arrays, which fails.
    """

    __func__: Callable[..., object] = eqx.field(static=True)
    __self__: eqx.Module

    def __post_init__(self) -> None:
        for name in ("__module__", "__name__", "__qualname__", "__doc__"):
            setattr(self, name, getattr(self.__func__, name))

    def __call__(self, *args: object, **kwargs: object) -> object:
        return self.__func__(self.__self__, *args, **kwargs)

    def __hash__(self) -> int:
        return hash(self.__wrapped__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Method) and self.__wrapped__ == other.__wrapped__

    @property
    def __wrapped__(self) -> Callable[..., object]:
        return self.__func__.__get__(self.__self__)


class Pytree(eqx.Module):
    """An immutable pytree. Derive every public class that has methods from it."""

    if not TYPE_CHECKING:  # A type checker would take any attribute to exist.

        def __getattribute__(self, name: str) -> object:
            value = super().__getattribute__(name)
            if isinstance(value, eqx.Module) and getattr(value, "__self__", None) is self:
                return _Method(value.__func__, self)
            return value
