"""A method of a public object can be handed to JAX as a function, or as an argument."""

import inspect

import equinox as eqx
import jax
import numpy as np
import pytest

import diffchain as dc
from diffchain._base.pytree import Pytree


def test_every_public_pytree_with_methods_has_the_base_that_makes_them_hashable():
    with_methods = [
        kind
        for kind in (getattr(dc, name) for name in dc.__all__)
        if inspect.isclass(kind) and issubclass(kind, eqx.Module)
        if any(
            not name.startswith("_") and inspect.isfunction(value)
            for name, value in inspect.getmembers_static(kind)
        )
    ]
    assert dc.Host in with_methods
    assert not [kind for kind in with_methods if not issubclass(kind, Pytree)]


def test_each_host_keeps_its_own_index_under_jit():
    for index in (1.33, 1.5):
        assert jax.jit(dc.Host(index).kd)(300.0, 600.0) == pytest.approx(np.pi * index)


def test_a_material_under_jit(tmp_path):
    (tmp_path / "film.csv").write_text("nm,n\n1000,1.5\n2000,2.5\n")
    material = dc.load_material(tmp_path / "film.csv")
    assert jax.jit(material.refractive_index)(1500.0) == pytest.approx(2)


def test_a_method_of_a_traced_object():
    def twice(index):
        host = dc.Host(index)
        first, second = jax.jit(host.kd), jax.jit(host.kd)
        return first(1.0, 4.0) + second(1.0, 4.0)

    assert jax.jit(jax.grad(twice))(1.33) == pytest.approx(np.pi)


def test_a_method_is_still_a_pytree_with_its_name_and_signature():
    kd = dc.Host(1.5).kd
    assert jax.jit(lambda method: method(1.0, 3.0))(kd) == pytest.approx(np.pi)
    assert jax.tree.leaves(kd) == [1.5]
    assert (kd.__name__, kd.__doc__) == ("kd", dc.Host.kd.__doc__)
    assert list(inspect.signature(kd).parameters) == ["period", "wavelength"]
