"""A planar substrate under the chain: what it reflects, as integrals over plane waves.

Within this package lengths are times the host's k, and wavenumbers are over it. A plane wave has
the components q along the surface, and a in the host and b in the substrate across it.
"""
