"""How the members of a `vmap` run on a CPU. Any other device takes them all at once."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from diffchain._base.jit import P, R, exact

_FEW = 2  # So many members, such as a half chain's two rules, are cheaper without a loop.


def singly_on_cpu(function: Callable, singly: Callable | None = None) -> Callable:
    """Wrap `function` so that a CPU runs the members of a `vmap` one after another.

    `singly` replaces that loop, if it is given. The result has no derivative.
    """
    cpu = singly or jax.custom_batching.sequential_vmap(function)
    return lambda *arguments: jax.lax.platform_dependent(*arguments, cpu=cpu, default=function)


def in_turn(
    function: Callable[P, R], on_cpu: Callable | None = None, elsewhere: Callable | None = None
) -> Callable[P, R]:
    """Wrap `function` so that a CPU loops over a `vmap`, and the work space stays in its cache.

    The work space is that of the first argument, so members that share it are taken at once. Under
    a derivative, which has to keep the work space anyway, it is the plain function. `on_cpu` and
    `elsewhere` give the same result in a way that suits that device, and need no derivative.
    """
    plain = jax.jit(exact(function))
    cpu, default = (plain if way is None else exact(way) for way in (on_cpu, elsewhere))
    singly = singly_on_cpu(default, _looped(cpu))
    return with_derivative(singly, functools.partial(sparse_jvp, plain))


def with_derivative(
    function: Callable[..., R], rule: Callable[[tuple, tuple], tuple]
) -> Callable[..., R]:
    """Give `function` a derivative rule that is safe under any `vmap`, as by `jax.custom_jvp`.

    The rule takes the arguments and their tangents, and returns the result and its tangent. What
    does not change has a `SymbolicZero` as its tangent.
    """

    def aligned(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        result, change = exact(rule)(primals, tangents)
        return _batch_first(result), change

    whole = jax.custom_jvp(lambda *arguments: _batch_first(function(*arguments)))
    whole.defjvp(aligned, symbolic_zeros=True)
    return whole


def changing(tangents: PyTree) -> dict[int, Array]:
    """The leaves of a rule's tangents that are no `SymbolicZero`, by their number."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {k: leaf for k, leaf in leaves if not isinstance(leaf, SymbolicZero)}


def sparse_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    """Run `jax.jvp` in only those leaves of the arguments that are `changing`."""
    (leaves, structure), changes = jax.tree.flatten(primals), changing(tangents)

    def of_changed(changed: dict[int, Array]) -> PyTree:
        whole = [changed.get(*each) for each in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, whole))

    return jax.jvp(of_changed, ({k: leaves[k] for k in changes},), (changes,))


def _looped(function: Callable) -> Callable:
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    def batch(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        if size > _FEW and any(jax.tree.leaves(batched[0])):
            own, shared = eqx.partition(list(arguments), batched)
            results = jax.lax.map(lambda each: looped(*eqx.combine(each, shared)), own)
        else:
            axes = jax.tree.map(lambda own: 0 if own else None, tuple(batched))
            results = _looped(jax.vmap(function, axes, axis_size=size))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return looped


@jax.custom_batching.custom_vmap
def _moved(tree: PyTree) -> PyTree:
    return tree


@_moved.def_vmap
def _move(size: int, batched: list[PyTree], tree: PyTree) -> tuple[PyTree, PyTree]:
    return _moved(_for_each_member(size, batched[0], tree)), jax.tree.map(lambda _: True, tree)


# The identity, after which every leaf has each `vmap`'s axis first. Within a `jit`, JAX takes it on
# trust that a function and its derivative rule put those axes in the same places.
_batch_first = jax.custom_jvp(lambda tree: _moved(tree))
_batch_first.defjvp(lambda primals, tangents: (_batch_first(*primals), *tangents))


def _for_each_member(size: int, batched: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda own, x: x if own else jax.lax.broadcast(x, (size,)), batched, tree)


def each_matrix(function: Callable) -> Callable:
    """Wrap `function(matrix)` or `function(matrix, columns)` so nested `vmap`s make one loop.

    Members that share the matrix are taken at once, as more columns.
    """

    @jax.custom_batching.custom_vmap
    def stacked(*arrays: Array) -> PyTree:
        if not (lead := arrays[0].shape[:-2]):
            return function(*arrays)
        flat = [jax.lax.collapse(array, 0, len(lead)) for array in arrays]
        if 0 < len(flat[0]) <= _FEW:
            each = [function(*member) for member in zip(*flat, strict=True)]
            results = jax.tree.map(lambda *parts: jnp.stack(parts), *each)
        else:
            results = jax.lax.map(lambda each: function(*each), flat)
        return jax.tree.map(lambda result: result.reshape(lead + result.shape[1:]), results)

    @stacked.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple[PyTree, PyTree]:
        if batched[0]:
            results = stacked(*_for_each_member(size, batched, list(arrays)))
            return results, jax.tree.map(lambda _: True, results)
        wide = jnp.moveaxis(arrays[1], 0, -2)
        columns = stacked(arrays[0], jax.lax.collapse(wide, -2))
        return jnp.moveaxis(columns.reshape(wide.shape), -2, 0), True

    return stacked
