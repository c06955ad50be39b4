"""A chain of spheres under a plane wave, by treams-rs with dipoles only.

This is its direct solver. Its GMRES does not converge on a chain that guides light.
"""

import numpy as np
import treams_rs
from exchange import best_time, inputs, reply

given = inputs()
k, polar = 2 * np.pi / given["wavelength"], given["polar"]
cos, sin = np.cos(polar), np.sin(polar)
tm, te = given["amplitudes"]


def solve():
    sphere = treams_rs.sphere_tmatrix(
        k0=k, lmax=1, radius=given["radius"], material=given["index"] ** 2
    )
    cluster = treams_rs.Cluster([sphere] * len(given["centres"]), positions=given["centres"])
    return cluster.scatter(treams_rs.plane_wave([sin, 0, cos], [tm * cos, te, -tm * sin], k0=k))


seconds, scattered = best_time(solve, given["repeats"])
reply(seconds=seconds, field=scattered.efield(given["probes"]))
