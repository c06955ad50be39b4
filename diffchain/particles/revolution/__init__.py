"""The T-matrix of a body of revolution, by finite elements of high degree for each order m.

`elements` and `elimination` take any mapped tensor grid. `shapes` maps one onto each body,
`reactance` closes it with spherical waves, and `bodies` checks the arguments and the result.
"""
