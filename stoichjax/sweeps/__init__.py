"""Attractors over many parameter sets: the kernels, the tests that confirm a label, and where chunks run."""
