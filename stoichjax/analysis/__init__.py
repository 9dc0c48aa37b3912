"""Fits joined to dynamics: sensitivities, thresholds and the next experiment."""
