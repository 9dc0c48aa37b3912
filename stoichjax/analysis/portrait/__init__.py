"""The phase plane: nullclines, switching lines, equilibria and orbits in the plane of two states."""
