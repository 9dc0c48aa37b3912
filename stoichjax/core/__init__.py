"""The model, its switches and declarations, errors and JAX set-up."""
