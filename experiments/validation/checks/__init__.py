"""The checks. In each, `ask` gives the answer of stoichjax in plain units, and `judge` finds its faults."""

from ..cases import Case
from ..product import NoAnswer
from ..verdicts import Finding, Undecided, undecided, unresolved
from . import cycles, diagrams, equilibria, fits, invasion, runs, sweeps, units

CHECKS = {
    "runs": runs,
    "invasion": invasion,
    "equilibria": equilibria,
    "sweeps": sweeps,
    "diagrams": diagrams,
    "units": units,
    "fits": fits,
    "cycles": cycles,
}


def findings(name: str, case: Case) -> list[Finding]:
    """All that one check finds. There is nothing if the answer is right."""
    found = []
    try:
        for finding in CHECKS[name].judge(case, CHECKS[name].ask(case)):
            found.append(finding)
    except NoAnswer as error:
        found.append(unresolved(str(error)))
    except Undecided as reason:
        found.append(undecided(str(reason)))
    return found
