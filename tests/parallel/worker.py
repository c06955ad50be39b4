"""A sweep in a process of its own: worker.py FOLDER [kill | PORT RANK]."""

import os
import signal
import sys

import jax
import numpy as np

import diffchain as dc
from diffchain.batch import Runner, running, solve_each

GRID = {"kd": np.linspace(0.1, 3, 13), "beta_d": np.linspace(-3.1, 3.1, 17)}


def at_point(kd, beta_d):
    coupling = dc.lattice_sums(kd, beta_d).coupling
    # The length of this loop differs from point to point, and so from device to device.
    steps = jax.lax.while_loop(lambda n: n < 10 * kd, lambda n: n + 1, 0)
    return {"coupling": coupling, "steps": steps}


class Everywhere(Runner):
    def devices(self):
        return jax.devices()


def main(folder, *options):
    jax.config.update("jax_enable_x64", True)
    if len(options) == 2:
        address = f"127.0.0.1:{options[0]}"
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(options[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )

    def progress(done, total):
        if options == ("kill",) and done > total / 2:
            os.kill(os.getpid(), signal.SIGKILL)

    result = dc.sweep(at_point, GRID, out=folder, chunk_size=24, progress=progress)
    with running(Everywhere()):  # As a command runs its solves.
        solved = solve_each(at_point, (), *GRID.values())
    np.testing.assert_array_equal(solved["steps"][:, 0], np.ceil(10 * GRID["kd"]))
    if result is not None:
        np.testing.assert_allclose(solved["coupling"], result["coupling"], rtol=1e-13, atol=1e-13)
    print(jax.device_count(), result is not None)


if __name__ == "__main__":
    main(*sys.argv[1:])
