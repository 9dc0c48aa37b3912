"""Integration, its derivatives, and the small kernels that the other solvers share."""
