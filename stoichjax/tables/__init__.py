"""Users' tables as checked observations. Nothing here imports JAX."""
