"""Carrying what was found to other parameter values, with derivatives."""
