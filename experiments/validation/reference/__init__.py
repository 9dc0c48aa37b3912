"""The right answers, from NumPy and SciPy in plain units. Nothing here imports stoichjax or JAX."""
