"""A model's equations in MathML, which browsers set by themselves.

They are read off the code that the solvers run, so they cannot disagree with it.
"""

import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from markupsafe import Markup

from stoichjax.core.model import Model
from stoichjax.models.desolve.equations.labels import key_of
from stoichjax.models.desolve.equations.system import unique
from stoichjax.models.desolve.model import ScriptModel
from stoichjax.models.desolve.printing import written
from stoichjax.models.desolve.terms import TIME, Number, Term, in_order, make, operands_of, rewrite
from stoichjax.models.desolve.tracing import NamedSwitch, traced

# A formula that is used twice gets a name if its text is longer than the first of these, and any factor does if it is
# longer than the second, since a browser cannot break it over lines.
_LONGEST_REPEATED = 24
_LONGEST_FACTOR = 70

# How tightly each form binds. A fraction needs brackets only as the base of a power.
_SUM, _NEGATIVE, _PRODUCT, _FRACTION, _ATOM = range(5)
_MINUS = "\N{MINUS SIGN}"
_SIGNS = {"+": "+", "-": _MINUS, "*": "\N{DOT OPERATOR}"}


class _Formula(NamedTuple):
    markup: Markup
    binding: int = _ATOM

    def within(self, binding: int) -> Markup:
        return self.markup if self.binding >= binding else _bracketed(self.markup)


class _System(NamedTuple):
    names: dict[Term, str]
    rates: Sequence[Number]
    derived: Mapping[str, Number]
    switches: Mapping[Term, NamedSwitch]


def equations(model: Model) -> list[Markup]:
    """A line for the rate of each state, and then one for each switch, derived quantity and formula used twice."""
    system = _system(model)
    names = dict(system.names)
    names[TIME] = unique("t", list(names.values()))
    roots = [*system.rates, *system.derived.values()]
    terms = in_order(roots, known=names)
    uses = collections.Counter([*roots, *(operand for term in terms for operand in term.operands)])
    meant: dict[Number, str] = {term: switch.name for term, switch in system.switches.items()}
    meant |= {formula: name for name, formula in system.derived.items() if name.isidentifier()}

    definitions: list[Markup] = []
    defined = set()
    for term in terms:
        length = len(written(term, names))
        too_long = length > _LONGEST_REPEATED if uses[term] > 1 else length > _LONGEST_FACTOR and not _is_sum(term)
        if term in meant or (too_long and term not in roots):
            name = unique(meant.get(term, f"u{len(definitions) + 1}"), list(names.values()))
            definitions.append(_line(_name(name), term, names, system.switches))
            names[term] = name
            defined.add(name)
    definitions += [
        _line(_name(name), formula, names, system.switches)
        for name, formula in system.derived.items()
        if name not in defined
    ]
    return [
        _line(_derivative(state, names[TIME]), rate, names, system.switches)
        for state, rate in zip(model.state_names, system.rates, strict=True)
    ] + definitions


def _system(model: Model) -> _System:
    if not isinstance(model, ScriptModel):
        found = traced(model)
        derived = found.quantities["derived"]
        plain = rewrite([*found.rates, *derived.values()], _without_guard)
        return _System(
            found.names,
            [plain(rate) for rate in found.rates],
            {name: plain(formula) for name, formula in derived.items()},
            {new: switch for term, switch in found.switches.items() if isinstance(new := plain(term), Term)},
        )
    script = model._equations
    names = {term: state.name for term, state in script.states.items()}
    names |= {term: name for term, (name, _) in script.parameters.items()}
    labels = ((term, script.switches.get(key)) for term in in_order(script.rates) if (key := key_of(term)) is not None)
    switches = {term: NamedSwitch(term.operation, label.name, label.sides) for term, label in labels if label}
    return _System(names, script.rates, script.derived, switches)


def _without_guard(term: Term) -> Number:
    """`ratio` divides by one where it would divide zero by zero, which a reader need not see."""
    if term.operation != "/" or not (choice := operands_of(term.operands[1], "equal")):
        return term
    top, guarded = term.operands
    bottom = choice[-1]
    is_ratio = guarded is make("equal", top, 0.0, make("equal", bottom, 0.0, 1.0, bottom), bottom)
    return make("/", top, bottom) if is_ratio else term


def _is_sum(term: Term) -> bool:
    return term.operation in ("+", "-")


def _line(left: Markup, right: Number, names: Mapping[Term, str], switches: Mapping[Term, NamedSwitch]) -> Markup:
    """Each term of a sum is a formula of its own, so that the line can break between them."""
    formulas: dict[Term, _Formula] = {}

    def formula_of(one: Number) -> _Formula:
        if not isinstance(one, Term):
            return _number(one)
        return _Formula(_name(names[one])) if one in names else formulas[one]

    for term in in_order([right], known=names):
        formulas[term] = _operation(term, [formula_of(one) for one in term.operands], switches.get(term))
    pieces: list[Markup] = []
    while isinstance(right, Term) and right not in names and _is_sum(right):
        sign = Markup('<mo form="infix">{}</mo>').format(_SIGNS[right.operation])
        right, last = right.operands
        pieces.insert(0, sign + formula_of(last).within(_PRODUCT))
    pieces.insert(0, left + _sign("=") + formula_of(right).markup)
    return Markup(" ").join(Markup('<math displaystyle="true">{}</math>').format(piece) for piece in pieces)


def _operation(term: Term, operands: Sequence[_Formula], switch: NamedSwitch | None) -> _Formula:
    operation = term.operation
    first, last = operands[0], operands[-1]
    if operation in ("+", "-"):
        return _Formula(first.markup + _sign(_SIGNS[operation]) + last.within(_PRODUCT), _SUM)
    if operation == "*":
        binding = _NEGATIVE if first.binding == _NEGATIVE else _PRODUCT
        return _Formula(first.within(_NEGATIVE) + _sign(_SIGNS["*"]) + last.within(_PRODUCT), binding)
    if operation == "%%":
        return _Formula(_bracketed(first.within(_ATOM) + _sign("mod") + last.within(_ATOM)))
    if operation == "negative":
        return _Formula(_row(_sign(_MINUS) + first.within(_PRODUCT)), _NEGATIVE)
    if operation == "/":
        return _Formula(Markup("<mfrac>{}{}</mfrac>").format(_row(first.markup), _row(last.markup)), _FRACTION)
    if operation == "^":
        return _Formula(Markup("<msup>{}{}</msup>").format(_row(first.within(_ATOM)), _row(last.markup)), _FRACTION)

    sides = [one.markup for one in (operands[2:] if operation in ("below", "equal") else operands)]
    if switch is not None:
        labelled = Markup('<munder>{}<mtext class="side">{}</mtext></munder>')
        sides = [labelled.format(_row(side), name) for side, name in zip(sides, switch.sides, strict=True)]
    if operation in ("below", "equal"):
        test = first.markup + _sign("<" if operation == "below" else "=") + operands[1].markup
        return _Formula(_bracketed(sides[0] + _words("if") + _row(test) + _sign(",") + _words("otherwise") + sides[1]))
    function = {"table": "interpolated"}.get(operation, operation)
    return _Formula(_row(Markup("<mi>{}</mi>").format(function) + _bracketed(_sign(",").join(map(_row, sides)))))


def _derivative(state: str, time: str) -> Markup:
    above, below = (_row(Markup("<mtext>d</mtext>") + _name(name)) for name in (state, time))
    return Markup("<mfrac>{}{}</mfrac>").format(above, below)


def _number(value: float) -> _Formula:
    digits = Markup("<mn>{}</mn>").format(f"{abs(value):.10g}")
    return _Formula(_row(_sign(_MINUS) + digits), _NEGATIVE) if value < 0 else _Formula(digits)


def _name(name: str) -> Markup:
    """As it is typed in an option. The style sheet makes names of any length italic."""
    return Markup('<mi class="name" mathvariant="normal">{}</mi>').format(name)


def _sign(sign: str) -> Markup:
    return Markup("<mo>{}</mo>").format(sign)


def _words(text: str) -> Markup:
    return Markup("<mtext>&nbsp;{}&nbsp;</mtext>").format(text)


def _row(markup: Markup) -> Markup:
    return Markup("<mrow>{}</mrow>").format(markup)


def _bracketed(markup: Markup) -> Markup:
    return _row(_sign("(") + markup + _sign(")"))
