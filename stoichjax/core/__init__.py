"""The model, its switches and coordinates, errors and JAX set-up."""
