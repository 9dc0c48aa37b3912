"""The thresholds on which all solvers agree. One that serves a single method stands beside that method."""

import math

from stoichjax.core.switches import TIE

__all__ = ["LOG_FLOOR", "LOG_RARE", "LOG_VANISHED", "ON_BOUNDARY", "SMALL", "TIE", "TINY"]

LOG_RARE = math.log(1e-6)
"""A population below this share of its typical size no longer acts on the others, to the accuracy that attractors are
reported with. It is an invader: only the sign of its growth per head says whether it stays."""

LOG_VANISHED = math.log(1e-10)
"""A population that solves an equation only below this share of its typical size counts as absent. Newton's method
cannot tell such a root from the one on the boundary."""

LOG_FLOOR = -150.0
"""Rates are evaluated at no smaller population than this (1e-65), while its logarithm goes on falling. Rates per head
have reached their limit long before, and a product of four such values is still a normal float."""

SMALL = 1e-3
"""A state that is no biomass may reach zero. Below this share of its size it is measured absolutely, not relatively."""

ON_BOUNDARY = 1e-9
"""A computed root lies on a switch, or on the edge of the model's region, when its relative margin is within this of
zero. It is wider than `TIE`, which allows for rounding alone, because the root itself is less exact."""

TINY = 1e-300
"""Added to a denominator that may be exactly zero, where the numerator then is too."""
