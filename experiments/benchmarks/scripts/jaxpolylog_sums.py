"""The three lattice sums from `li_exp`, jaxpolylog's fastest call for them."""

import jax
import numpy as np
from exchange import best_time, inputs, reply

jax.config.update("jax_enable_x64", True)

from jaxpolylog import li_exp  # noqa: E402


@jax.jit
def sums(kd, beta_d):
    behind, ahead = (
        [li_exp(s, (kd + sign * beta_d) / (2 * np.pi) + 0j) / kd**s for s in (1, 2, 3)]
        for sign in (-1, 1)
    )
    even = [a + b for a, b in zip(behind, ahead, strict=True)]
    coupling = behind[0] - ahead[0] + 1j * (behind[1] - ahead[1])
    return even[0] + 1j * even[1] - even[2], 2 * (even[2] - 1j * even[1]), coupling


given = jax.device_put(inputs())
seconds, result = best_time(lambda: jax.block_until_ready(sums(given["kd"], given["beta_d"])), 5)
reply(seconds=seconds, sums=np.array(result))
