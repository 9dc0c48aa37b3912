"""Numbers, regimes and lists as they stand in a sentence."""

import math
from collections.abc import Iterable

from stoichjax.core.model import Model

# A sentence gives a number with the first of these many digits, and more only to tell the ends of its interval apart.
_DIGITS = range(3, 7)
_MOST_LISTED = 6
_REGIMES = {
    "equilibrium": "a steady state",
    "cycle": "a cycle",
    "chaos": "chaotic swings",
    "torus": "swings with two periods",
}


def listed(items: Iterable[str], last: str = "and") -> str:
    """Such as "a, b and c"."""
    items = list(items)
    if len(items) > _MOST_LISTED + 1:
        items[_MOST_LISTED:] = [f"{len(items) - _MOST_LISTED} more"]
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def number(value: float, digits: int = _DIGITS[0]) -> str:
    if math.isnan(value):
        return "none"
    text = f"{value:#.{digits}g}".rstrip(".") if value else "0"
    # A number such as 1250 reads better than 1.25e+03.
    return f"{float(text):.0f}" if 1 <= abs(float(text)) < 1e6 and "e" in text else text


def with_interval(value: float, lower: float, upper: float, unit: str = "") -> str:
    digits = next((n for n in _DIGITS if len({number(one, n) for one in (lower, value, upper)}) == 3), _DIGITS[0])
    ends = f"{number(lower, digits)} to {number(upper, digits)}"
    return f"{with_unit(number(value, digits), unit)} (95% interval {ends})"


def with_unit(value: str, unit: str) -> str:
    return f"{value}{unit[1:]}" if unit.startswith("1/") else f"{value} {unit}".rstrip()


def chance(probability: float) -> str:
    """A share of draws is never certain, so it is never rounded to 0% or 100%."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def unit_of(model: Model, name: str) -> str:
    """That of a parameter or a state, also in a name such as b[low] or init.P."""
    name = name.partition("[")[0].removeprefix("each.").removeprefix("init.")
    declared = {state.name: state.unit for state in model.states} | {k: v.unit for k, v in model.declared.items()}
    return declared.get(name, "")


def meaning_of(model: Model, name: str) -> str:
    """What a state, a parameter or any other unknown of a study stands for, where that is known."""
    name = name.partition("[")[0]
    meanings = {state.name: state.meaning for state in model.states} | {k: v.meaning for k, v in model.declared.items()}
    prefix, _, rest = name.partition(".")
    prefixed = {
        "init": f"start of {rest}",
        "noise": f"measurement noise of {rest}",
        "process": f"process noise on {rest}",
        "factor": f"factor from the measured column to {rest}",
        "spread": f"variation of {rest} between jars",
    }
    return meanings.get(name, prefixed.get(prefix, ""))


def is_resolved(regime: str) -> bool:
    return regime.partition(":")[0] in _REGIMES


def regime_text(regime: str) -> str:
    """A sweep's name of a regime, such as "cycle: P + C", in words."""
    kind, _, populations = regime.partition(": ")
    if not is_resolved(regime):
        return "an outcome that the solver could not settle"
    if populations == "no life":
        return "extinction of all populations"
    return f"{_REGIMES[kind]} of {listed(populations.split(' + '))}" if populations else _REGIMES[kind]
