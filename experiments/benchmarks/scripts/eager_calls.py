"""Print the seconds of one eager call by a kept program and by plain `jit`, for two functions."""

import json
import time

import jax

import diffchain as dc
from diffchain._base import jit
from diffchain.coupling.response import is_defined

CALLS, TURNS = 2000, 5

dc.setup()
chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
keeper = jit.keeper


def seconds(call, chosen):
    jit.keeper = chosen
    jax.block_until_ready(call())
    start = time.perf_counter()
    for _ in range(CALLS):
        result = call()
    jax.block_until_ready(result)
    return (time.perf_counter() - start) / CALLS


def best(call):
    turns = [[seconds(call, chosen) for chosen in (keeper, None)] for _ in range(TURNS)]
    return [min(side) for side in zip(*turns, strict=True)]


calls = {
    "`determinant` of dipoles": lambda: dc.determinant(chain, 2.5),
    "the smallest jitted function": lambda: is_defined(chain.particle),
}
print(json.dumps({name: best(call) for name, call in calls.items()}))
