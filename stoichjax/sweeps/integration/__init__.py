"""Stepping many orbits side by side."""
