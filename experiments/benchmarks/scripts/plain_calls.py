"""A script that calls the library plainly: the modes, the end and 20 spheres of a chain."""

import diffchain as dc

dc.setup()
air = dc.Host()
chain = dc.Chain(air.sphere(207, 1550, 3.48, lmax=4), air.kd(450, 1550))
modes, end = dc.guided_modes(chain), dc.reflection(chain)
finite = dc.finite_response(chain, dc.plane_wave(chain, range(20), polar=0.6))
print(modes.beta_d[0], end.power[0, 0], abs(finite.dipoles).max())
