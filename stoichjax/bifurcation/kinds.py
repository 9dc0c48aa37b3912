"""The kinds of bifurcation. Records hold them as plain strings, which compare equal to these."""

import enum


class Kind(enum.StrEnum):
    TRANSCRITICAL = "transcritical"
    FOLD = "fold"
    HOPF = "hopf"
    BRANCH_POINT = "branch_point"

    NONSMOOTH_FOLD = "nonsmooth_fold"
    NONSMOOTH_HOPF = "nonsmooth_hopf"
    SWITCH_CROSSING = "switch_crossing"
    """No bifurcation: an equilibrium changes side, and keeps its stability."""

    TRANSCRITICAL_OF_CYCLES = "transcritical_of_cycles"
    FOLD_OF_CYCLES = "fold_of_cycles"
    PERIOD_DOUBLING = "period_doubling"
    TORUS = "torus"
    HOMOCLINIC = "homoclinic"
    BRANCH_POINT_OF_CYCLES = "branch_point_of_cycles"


class JunctionKind(enum.StrEnum):
    """Of the points of a plane at which curves meet, end or change their nature."""

    BOGDANOV_TAKENS = "bogdanov_takens"
    BAUTIN = "bautin"
    CUSP = "cusp"
    CUSP_OF_CYCLES = "cusp_of_cycles"
    ZERO_HOPF = "zero_hopf"
    DOUBLE_HOPF = "double_hopf"
    TRANSCRITICAL_HOPF = "transcritical_hopf"
    """The zero beside the imaginary pair is an invasion rate. Its face is invariant, so no fold passes through it."""
    SNIC_END = "snic_end"
    HOPF_ON_SWITCH = "hopf_on_switch"
    FOLD_ON_SWITCH = "fold_on_switch"
    UNFINISHED = "unfinished"
    MEETING = "meeting"
    """Any other."""


BRANCH_POINTS = (Kind.BRANCH_POINT, Kind.BRANCH_POINT_OF_CYCLES)
"""These need a symmetry, and split when a parameter breaks it. So they have neither curves nor gradients."""

OF_MULTIPLIERS = (Kind.FOLD_OF_CYCLES, Kind.PERIOD_DOUBLING, Kind.TORUS)
"""These are defined by a Floquet multiplier on the unit circle."""

ON_SWITCH = (Kind.NONSMOOTH_FOLD, Kind.NONSMOOTH_HOPF, Kind.SWITCH_CROSSING)
"""Here an equilibrium lies on a switch."""


def kind_on_switch(jump: int) -> Kind:
    """What happens where an equilibrium meets a switch, across which its unstable directions change by `jump`.

    An odd jump changes the sign of the Jacobian's determinant, so both equilibria lie on the same side of the point
    and meet there, as at a fold.
    """
    if jump % 2:
        return Kind.NONSMOOTH_FOLD
    return Kind.NONSMOOTH_HOPF if jump else Kind.SWITCH_CROSSING
