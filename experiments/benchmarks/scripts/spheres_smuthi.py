"""The extinction of a row of spheres on a substrate, by smuthi. Its z is the chain's x."""

import numpy as np
import smuthi.initial_field
import smuthi.layers
import smuthi.particles
import smuthi.postprocessing.far_field
import smuthi.simulation
from exchange import best_time, inputs, reply

given = inputs()


def extinction():
    spheres = [
        smuthi.particles.Sphere(
            [site * given["period"], 0, given["radius"]],
            given["index"],
            given["radius"],
            given["lmax"],
        )
        for site in range(given["count"])
    ]
    wave = smuthi.initial_field.PlaneWave(given["wavelength"], np.pi, 0, polarization=0)
    simulation = smuthi.simulation.Simulation(
        smuthi.layers.LayerSystem([0, 0], [given["substrate"], 1]),
        spheres,
        wave,
        neff_waypoints=[0, 0.5 - given["dip"] * 1j, 2 - given["dip"] * 1j, 2.5, given["top"]],
        log_to_terminal=False,
        neff_resolution=given["resolution"],
    )
    simulation.run()
    return smuthi.postprocessing.far_field.extinction_cross_section(simulation).real


# Its table of the coupling over distance needs its iterative solver, and is then no faster.
seconds, value = best_time(extinction, 2)
reply(seconds=seconds, extinction=value * (2 * np.pi / given["wavelength"]) ** 2)
