"""Lin's models without stoichiometry, and in the days and mg/l of algae and Daphnia."""

import dataclasses

import equinox as eqx

from stoichjax.core.declarations import State, parameter
from stoichjax.models.aquatic import CARBON, PHOSPHORUS, QUOTA, RATE
from stoichjax.models.lin import Lin, LinTwoProducers, _Lin

_CROWDING = "l/mg C/day"


class LinNonstoichiometric(Lin):
    """lin with the efficiency always gamma."""

    name = "lin_nonstoichiometric"
    _frozen: tuple[tuple[str, str], ...] = eqx.field(default=(("food", "H"),), static=True, kw_only=True)


class LinTwoProducersNonstoichiometric(LinTwoProducers):
    """lin_two_producers with the efficiency always gamma."""

    name = "lin_two_producers_nonstoichiometric"
    _frozen: tuple[tuple[str, str], ...] = eqx.field(default=(("food", "H"),), static=True, kw_only=True)


def _rescaled(states: tuple[State, ...]) -> tuple[State, ...]:
    return tuple(
        dataclasses.replace(state, initial=state.initial / 3, unit=CARBON)
        if state.population
        else dataclasses.replace(state, unit=QUOTA)
        for state in states
    )


class _Daphnia(_Lin):
    time_unit = "day"

    alpha: float = parameter(2.75 / 3, RATE, "maximal grazing")
    h: float = parameter(0.75 / 3, CARBON, "half saturation", positive=True)
    q: float = parameter(0.05, QUOTA, "consumer nutrient:carbon", positive=True)
    d_C: float = parameter(0.17 / 3, RATE, "consumer death")
    N_T: float = parameter(0.1 / 3, PHOSPHORUS, "total nutrient")


class LinDaphnia(_Daphnia, Lin):
    """lin for algae and Daphnia: times are three times, and densities a third of, those of lin."""

    name = "lin_daphnia"
    states = _rescaled(Lin.states)

    b: float = parameter(2.0 / 3, RATE, "producer growth")
    lam: float = parameter(0.5, _CROWDING, "self-limitation")
    d_P: float = parameter(0.05 / 3, RATE, "producer death")
    beta: float = parameter(0.3 * 3, "l/mg C", "uptake")


class LinTwoProducersDaphnia(_Daphnia, LinTwoProducers):
    """lin_two_producers, rescaled like lin_daphnia."""

    name = "lin_two_producers_daphnia"
    states = _rescaled(LinTwoProducers.states)

    b1: float = parameter(2.0 / 3, RATE, "growth of producer 1")
    b2: float = parameter(1.9 / 3, RATE, "growth of producer 2")
    lam11: float = parameter(0.5, _CROWDING, "self-limitation of producer 1")
    lam12: float = parameter(0.2, _CROWDING, "effect of producer 2 on 1")
    lam21: float = parameter(0.2, _CROWDING, "effect of producer 1 on 2")
    lam22: float = parameter(0.5, _CROWDING, "self-limitation of producer 2")
    d_P1: float = parameter(0.05 / 3, RATE, "death of producer 1")
    d_P2: float = parameter(0.05 / 3, RATE, "death of producer 2")
    beta1: float = parameter(0.3 * 3, "l/mg C", "uptake of producer 1")
    beta2: float = parameter(0.3 * 3, "l/mg C", "uptake of producer 2")
