"""Finding periodic orbits, and following their branches."""
