"""The base class of every model."""

import contextlib
import copy
import dataclasses
import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.core.arrays import AnyArray, Flag, Numbers, Scalar
from stoichjax.core.declarations import Float64, Parameter, State, as_float, is_traced
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.extremum import Reading, extremum
from stoichjax.core.families import Shapes, declare_elements, element_names, family_shapes, grouped, spread, with_owners
from stoichjax.core.inspection import Anatomy, ModelDefinition, check_definition, check_populations, staged_populations
from stoichjax.core.setup import require_float64
from stoichjax.core.switches import Jump, Switch, current_tape
from stoichjax.core.timed_methods import METHODS, with_optional_time

Initial: TypeAlias = Mapping[str, Scalar | Numbers] | Sequence[Scalar] | AnyArray | None
"""A start as users give it: some states by name, all of them in order, or None for the default."""

SYNTHESIZING_UNIT = "synthesizing_unit"

# For each class whose definition has passed its checks.
_anatomy_of_class: dict[type, Anatomy] = {}
# A parameter may bear these names, although `Model` has them too.
_SHARED_NAMES = ("forcing_period", "jump", "unpack")


class Model(eqx.Module):
    """A system of rate equations whose fields are its parameters.

    A subclass lists `states`, declares each parameter with `parameter` and defines `rates`, writing every kink with
    `self.minimum` or `self.maximum` and every jump with `self.jump`. It may add `derived`, `region` and `domain`.
    Each of the four may take the time after the state, as in `rates(self, state, t)`.
    """

    name: ClassVar[str]
    states: ClassVar[tuple[State, ...]] = ()
    source: ClassVar[str] = ""
    time_unit: ClassVar[str] = ""
    forcing_period: ClassVar[float | str | None] = None
    """After how long rates that take the time repeat: a number, or the name of a parameter."""

    _parameter_shapes: ClassVar[Shapes] = {}
    # `Anatomy.staged`, which only a catalogue model must state.
    _staged: ClassVar[tuple[str, ...]] = ()

    # The reading: the width of `smoothed`, or its synthesizing unit, and the sides that `on_branch` holds.
    _width: Scalar | None = eqx.field(default=None, kw_only=True, repr=False)
    _synthesizing: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)
    _frozen: tuple[tuple[str, str], ...] = eqx.field(default=(), static=True, kw_only=True, repr=False)
    # The moment, which `moments.at_time` sets.
    _time: Scalar | None = eqx.field(default=None, kw_only=True, repr=False)
    _jump_sides: Mapping[str, Flag] | None = eqx.field(default=None, kw_only=True, repr=False)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "name" not in cls.__dict__:
            cls.name = cls.__name__
        # A model need not list its switches, but one that does may write them as plain pairs.
        if isinstance(listed := cls.__dict__.get("switches"), tuple | list):
            setattr(cls, "switches", tuple(Switch(name, tuple(sides)) for name, sides in listed))  # noqa: B010
        cls._parameter_shapes = declare_elements(cls, cls._parameter_shapes)
        if isinstance(states := vars(cls).get("states"), tuple | list):
            cls.states = with_owners(states)
        for name in METHODS:
            method = inspect.getattr_static(cls, name)
            timed = with_optional_time(method, Model._time_of_rates if name == "rates" else Model._time_or_nan)
            if timed is not method:
                setattr(cls, name, timed)

    def __init__(self, **values: Scalar | Numbers) -> None:
        require_float64()
        defaults = {name: declared.default for name, declared in _declared(type(self)).items()}
        for field in dataclasses.fields(self):
            if field.name not in defaults:
                setattr(self, field.name, values.pop(field.name, field.default))
        for name, value in _checked(type(self), defaults | spread(values, self._parameter_shapes)).items():
            setattr(self, name, value)

    def __check_init__(self) -> None:
        self._anatomy()

    def _anatomy(self) -> Anatomy:
        """The model's switches and what else its rates show. The first call for a class refuses a faulty definition."""
        cls = type(self)
        if cls not in _anatomy_of_class:
            definition = ModelDefinition(
                self.name,
                self.states,
                self.declared,
                rates=lambda state, values: self._with(**values, _width=None, _synthesizing=False).rates(state),
                quantities={"derived": self.derived, "region": self.region, "domain": self.domain},
                forcing_period=cls.forcing_period,
            )
            anatomy = check_definition(definition)
            staged = cls._staged
            if not self._is_vetted():
                check_populations(definition)
                staged = staged_populations(definition, anatomy)
            _anatomy_of_class[cls] = anatomy._replace(staged=staged)
        return _anatomy_of_class[cls]

    def _is_vetted(self) -> bool:
        """Whether the package defines these equations, so that its tests stand in for the checks that cost time.

        They hold the catalogue to declare its populations rightly, to guard its divisions and to have no cancelling
        terms. A user's subclass may change all that.
        """
        return type(self).__module__.startswith("stoichjax.")

    def _time_of_rates(self) -> Scalar:
        if self._time is None and self.depends_on_time:
            raise StoichjaxError(f"The rates of {self.name} depend on the time. Give it, as in rates(state, t).")
        return self._time_or_nan()

    def _time_or_nan(self) -> Array:
        """Without a moment, the quantities that depend on time still have their names, but no values."""
        return jnp.asarray(np.nan if self._time is None else self._time, dtype=float)

    def _load_equations(self) -> None:
        """Called before any computation. Only the stand-in that a loaded result holds has anything to load."""

    # What a subclass supplies.

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        """The time derivative of each state, in the order of `states`."""
        raise StoichjaxError(f"Model {self.name} must define rates(self, state).")

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        """Named functions of the state, which runs report and fits can observe."""
        return {}

    def region(self, state: Sequence[Array]) -> Mapping[str, Array]:
        """Named quantities that are nonnegative at every real equilibrium. A run may start outside."""
        return {}

    def domain(self, state: Sequence[Array]) -> Mapping[str, Array]:
        """Named quantities that must be nonnegative for the equations to make sense. A run must start inside."""
        return {}

    def unpack(self, state: Sequence[Array]) -> tuple[Array, ...]:
        """The state with each family as one array, as in `N, R = self.unpack(state)`."""
        return grouped(self.states, state)

    # The kink.

    def minimum(self, switch: str, /, **sides: Scalar) -> Array:
        """The smallest of two or more named sides, as in `self.minimum("food", H=gamma, L=Q/q)`.

        A tie goes to the earlier side. Arrays get a switch for each element, such as food1 and food2.
        """
        return self._switch(switch, sides, smaller=True)

    def maximum(self, switch: str, /, **sides: Scalar) -> Array:
        """The largest of two or more named sides, in the manner of `minimum`."""
        return self._switch(switch, sides, smaller=False)

    def _switch(self, name: str, sides: Mapping[str, Scalar], *, smaller: bool) -> Array:
        # Once the definition is known, an array at a switch of single numbers is a batch of states.
        anatomy = _anatomy_of_class.get(type(self))
        elementwise = anatomy is None or name in anatomy.arrays
        reading = Reading(self._width, self._synthesizing, dict(self._frozen))
        return extremum(name, sides, reading, smaller=smaller, elementwise=elementwise)

    # The jump.

    def jump(self, switch: str, value: Scalar, threshold: Scalar, /, **sides: Scalar) -> Array:
        """The first named side while `value` is below `threshold`, and the second from there on.

        For example `self.jump("harvest", x, self.T, closed=0, open=self.E*x)`, or for a day of a given length
        `self.jump("light", t % 1, self.daylength, day=self.I, night=0)`.
        """
        if len(sides) != 2:
            raise StoichjaxError(f"Jump {switch!r} needs two named sides: below its threshold, and from there on.")
        first_name, second_name = sides
        below, above = (jnp.asarray(side, dtype=float) for side in sides.values())
        gap = jnp.asarray(value, dtype=float) - threshold
        if gap.ndim:
            raise StoichjaxError(f"Jump {switch!r} must compare two single numbers. Give each element its own jump.")
        if (tape := current_tape.get()) is not None:
            tape.jumps.append(Jump(switch, (first_name, second_name)))
            tape.gaps.append(gap)
        if switch in (frozen := dict(self._frozen)):
            return below if frozen[switch] == first_name else above
        if self._jump_sides is not None:
            with contextlib.suppress(KeyError):
                return jnp.where(self._jump_sides[switch], above, below)
        return jnp.where(jnp.isnan(gap), jnp.nan, jnp.where(gap < 0, below, above))

    # The readings.

    def replace(self, **values: Scalar | Numbers) -> Self:
        """A copy with other parameter values. An array takes an array, or one number for all its elements."""
        return self._with(**_checked(type(self), spread(values, self._parameter_shapes)))

    def smoothed(self, width: Scalar | str) -> Self:
        """A copy with every kink rounded over the relative `width`, or replaced by `"synthesizing_unit"`."""
        if isinstance(width, str):
            if width != SYNTHESIZING_UNIT:
                raise unknown_name("smoothing", width, [SYNTHESIZING_UNIT])
            return self._with(_width=None, _synthesizing=True)
        width = as_float("The smoothing width", width)
        if not is_traced(width) and (np.ndim(width) or not 0 <= width < 1):
            raise StoichjaxError(f"The smoothing width is relative and must lie in [0, 1), but is {width}.")
        return self._with(_width=width if is_traced(width) or width > 0 else None, _synthesizing=False)

    def on_branch(self, **sides: str) -> Self:
        """A copy with the named switches held on one side, as in `on_branch(food="H")`.

        The name of an array of switches holds all of them.
        """
        arrays = self._anatomy().arrays
        whole = {one: sides[name] for name in arrays.keys() & sides.keys() for one in element_names(name, arrays[name])}
        sides = whole | {name: side for name, side in sides.items() if name not in arrays}
        known = dict(self.switches) | {jump.name: jump.sides for jump in self.jumps}
        for switch, side in sides.items():
            if switch not in known:
                raise unknown_name(f"switch of {self.name}", switch, known)
            if side not in known[switch]:
                raise unknown_name(f"side of switch {switch}", side, known[switch])
        return self._with(_frozen=tuple(sorted((dict(self._frozen) | sides).items())))

    def _with(self, **fields: object) -> Self:
        """A copy with `fields` set unchecked, for solvers that step outside a parameter's range."""
        new = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(new, name, value)
        return new

    # What a model tells of itself.

    @property
    def parameters(self) -> dict[str, Float64]:
        """The value of each parameter."""
        return {name: getattr(self, name) for name in _declared(type(self))}

    @property
    def declared(self) -> dict[str, Parameter]:
        """The default, unit, meaning and range of each parameter."""
        return dict(_declared(type(self)))

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, in the order in which `rates` takes them."""
        return tuple(state.name for state in self.states)

    @property
    def populations(self) -> tuple[str, ...]:
        """The names of the states that can die out."""
        return tuple(state.name for state in self.states if state.population)

    @property
    def switches(self) -> tuple[Switch, ...]:
        """The name and the sides of each switch, in the order in which `rates` meets them."""
        # Equinox builds a module for each bound method, which would take longer than the rest.
        return type(self)._anatomy(self).switches

    @property
    def jumps(self) -> tuple[Jump, ...]:
        """The name and the two sides of each jump, and what decides between them."""
        return self._anatomy().jumps

    @property
    def depends_on_time(self) -> bool:
        """Whether the rates use the time."""
        return self._anatomy().timed or any(jump.on_time and jump.name not in self.branch for jump in self.jumps)

    @property
    def smoothing(self) -> Scalar | str | None:
        """The argument of `smoothed`, or None for the exact model."""
        return SYNTHESIZING_UNIT if self._synthesizing else self._width

    @property
    def branch(self) -> dict[str, str]:
        """The switches that `on_branch` holds, with their sides."""
        return dict(self._frozen)

    def vector_field(
        self, state: Sequence[Scalar] | Float[AnyArray, " state"], t: Scalar | None = None
    ) -> Float[Array, " state"]:
        """`rates`, from an array to an array. Only rates that use the time need `t`."""
        now = self if t is None else self._with(_time=t)
        return jnp.stack([jnp.asarray(rate, dtype=float) for rate in now.rates(tuple(jnp.asarray(state, float)))])

    def initial_state(self, initial: Initial = None) -> Float64:
        """The default start as an array, with the values of `initial` (by name, or all in order) put in."""
        names = self.state_names
        if initial is not None and not isinstance(initial, Mapping):
            if jnp.shape(values := as_float("The initial state", initial)) != (len(names),):
                raise StoichjaxError(f"The initial state of {self.name} needs one value each for {', '.join(names)}.")
            initial = dict(zip(names, values, strict=True))
        start = {state.name: np.float64(state.initial) for state in self.states}
        for name, value in spread(initial or {}, family_shapes(self.states)).items():
            if name not in start:
                raise unknown_name(f"state of {self.name}", name, names)
            start[name] = value = as_float(f"Initial {name}", value)
            if jnp.ndim(value):
                raise StoichjaxError(f"Initial {name} must be one number. Use jax.vmap or sweep for many.")
            state = self.states[names.index(name)]
            if not is_traced(value) and not state.allows(value):
                raise StoichjaxError(f"Initial {name} must be {state.allowed_text}, but is {value:g}.")
        return (jnp if is_traced(start) else np).stack(list(start.values()))

    def __repr__(self) -> str:
        values = ", ".join(f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in self.parameters.items())
        smoothed = "" if self.smoothing is None else f".smoothed({self.smoothing})"
        held = ", ".join(f"{switch}={side!r}" for switch, side in self._frozen)
        return f"{self.name}({values}){smoothed}" + (f".on_branch({held})" if held else "")


@functools.cache
def _declared(cls: type[Model]) -> dict[str, Parameter]:
    declared = {}
    for field in dataclasses.fields(cls):
        if field.name.startswith("_"):
            continue
        if (hasattr(Model, field.name) and field.name not in _SHARED_NAMES) or field.name == "name":
            raise StoichjaxError(f"Model {cls.name} cannot call a parameter {field.name!r}: Model uses that name.")
        if not isinstance(field.default, int | float):
            raise StoichjaxError(f"Parameter {field.name} of {cls.name} needs a default: `= sj.parameter(1.0)`.")
        declared[field.name] = field.metadata.get("parameter", Parameter(field.default))
    return declared


def _checked(cls: type[Model], values: Mapping[str, object]) -> dict[str, Float64]:
    declared = _declared(cls)
    for name in values:
        if name not in declared and isinstance(getattr(cls, name, None), int | float):
            raise StoichjaxError(f"{name} is a constant of {cls.name}. To vary it write `{name}: float = ...`.")
        if name not in declared:
            raise unknown_name(f"parameter of {cls.name}", name, declared)
    return {name: declared[name].checked(name, value) for name, value in values.items()}


def require_model(model: object) -> Model:
    """`model`, if it is one model with a single value for each parameter."""
    if not isinstance(model, Model):
        raise StoichjaxError(f'Expected a model such as stoichjax.model("lin"), but got {model!r}.')
    model._load_equations()
    for name, value in model.parameters.items():
        if jnp.ndim(value):
            raise StoichjaxError(f"Parameter {name} holds many values. Use jax.vmap or sweep for a batch.")
    return model
