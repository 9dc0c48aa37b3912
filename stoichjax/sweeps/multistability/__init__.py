"""Looking for every attractor of a cell."""
