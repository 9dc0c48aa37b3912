"""Attractors over many parameter sets: the integration, the tests that confirm a label, and where chunks run."""
