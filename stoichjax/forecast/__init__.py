"""Fits joined to dynamics: sensitivities, thresholds, regime probabilities and the next experiment."""
