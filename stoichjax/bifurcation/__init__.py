"""Equilibria, cycles, continuation, and bifurcation points and curves."""
