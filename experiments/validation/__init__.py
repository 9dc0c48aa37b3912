"""Generated models in random units, on which the answers of stoichjax are checked against independent ones."""
