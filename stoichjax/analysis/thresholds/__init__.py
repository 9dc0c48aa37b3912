"""Tipping points with error bars."""
