"""A digest of all that decides what a function traces to, which is the same in every process.

A kept program that is used for the wrong model would give a wrong answer silently. So only what can be described
whole has a fingerprint, and anything else raises `NoFingerprint`.
"""

import dataclasses
import functools
import hashlib
import io
import pickle
import sys
import types
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from stoichjax.core.evaluation import evaluate
from stoichjax.core.model import Model
from stoichjax.core.moments import at_time, jump_gaps
from stoichjax.results.model_source import source_of

_PACKAGE = "stoichjax"
# Code from these is known by its name, since their versions are part of each fingerprint.
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "diffrax", "optimistix", "lineax")
_KNOWN_BY_NAME = {_PACKAGE, *_LIBRARIES, *sys.stdlib_module_names} - {"__main__"}


class NoFingerprint(Exception):
    """Something cannot be described whole, such as a function that a user wrote."""


def fingerprint(thing: object) -> str:
    """64 hexadecimal digits, which change with `thing`, with the package's code and with JAX's settings."""
    settings = sorted((name, str(value)) for name, value in jax.config.values.items())
    return _digest((_installation(), settings, thing))


def _digest(thing: object) -> str:
    stream = io.BytesIO()
    describer = _Describer(stream)
    # Otherwise equal things would differ by which of their parts are one and the same object.
    describer.fast = True
    try:
        describer.dump(thing)
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise NoFingerprint(error) from error
    return hashlib.sha256(stream.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Pickle walks any data, which is never read back. This adds what it cannot write, or writes by a mere name."""

    def persistent_id(self, thing: object) -> object:
        if isinstance(thing, set | frozenset):
            return "set", sorted(map(_digest, thing))
        if isinstance(thing, types.MappingProxyType):
            return "mapping", dict(thing)
        if isinstance(thing, PyTreeDef):
            return "tree", thing.node_data(), thing.children()
        if isinstance(thing, jax.core.Tracer):
            raise NoFingerprint("a traced value")
        if isinstance(thing, Array):
            return "array", np.asarray(thing), thing.weak_type
        if isinstance(thing, types.FunctionType):
            return _function(thing)
        if isinstance(thing, type):
            return _class(thing)
        cls: type = type(thing)
        if cls.__module__.startswith(_PACKAGE) and (remembered := _cached_properties(cls)):
            # These follow from the rest, and are there or not by what has been asked before.
            return "object", cls, {name: one for name, one in vars(thing).items() if name not in remembered}
        return None


@functools.cache
def _cached_properties(cls: type) -> set[str]:
    members = (member for owner in cls.__mro__ for member in vars(owner).items())
    return {name for name, member in members if isinstance(member, functools.cached_property)}


def _function(function: types.FunctionType) -> object:
    # A wrapper may bear the name and the module of what it wraps, but its code and its globals are its own.
    module = function.__globals__.get("__name__", "")
    if module.partition(".")[0] not in _KNOWN_BY_NAME:
        raise NoFingerprint(f"the function {function.__qualname__}")
    code = function.__code__
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    # Two lambdas may share a line, and so its number.
    place = (module, code.co_qualname, list(code.co_positions()))
    return "function", place, enclosed, function.__defaults__, function.__kwdefaults__


def _class(cls: type) -> object:
    named = functools.reduce(
        lambda owner, name: getattr(owner, name, None), cls.__qualname__.split("."), sys.modules.get(cls.__module__)
    )
    if cls is types.NoneType or (named is cls and cls.__module__.partition(".")[0] in _KNOWN_BY_NAME):
        return f"class {cls.__module__}.{cls.__qualname__}"
    if issubclass(cls, Model):
        return f"model {_of_own_model(cls)}"
    raise NoFingerprint(f"the class {cls.__qualname__}")


@functools.cache
def _of_own_model(cls: type[Model]) -> str:
    """A user's equations may read other files, so their text is not enough. What they trace to is."""
    hidden_fields = {field.name for field in dataclasses.fields(cls) if field.name.startswith("_")}
    if not hidden_fields <= {field.name for field in dataclasses.fields(Model)}:
        raise NoFingerprint(f"fields of {cls.name} that are no parameters")
    try:
        with jax.ensure_compile_time_eval():
            model = cls()
        equations = _lowered_equations(model)
    except Exception as error:  # A user's code may raise anything, and is left to do so where it is really called.
        raise NoFingerprint(error) from error
    period = cls.forcing_period if isinstance(cls.forcing_period, str | int | float) else None
    return _digest((cls.name, model.states, model.declared, model._anatomy(), period, source_of(cls).text, equations))


def _lowered_equations(model: Model) -> tuple[str, list[np.ndarray]]:
    """All that a model computes, with its constants in full, and with its derivatives, which may have own rules."""

    def everything(model: Model, state: tuple[Array, ...], t: Array) -> PyTree:
        now = at_time(model, t)
        quantities = [dict(method(state)) for method in (now.derived, now.region, now.domain)]
        period = now.forcing_period
        return evaluate(now, state), jump_gaps(now, state), quantities, None if isinstance(period, str) else period

    point = (model, tuple(np.ones(len(model.states))), np.float64(1))
    traced = jax.jit(lambda point, change: jax.jvp(everything, point, change)).trace(point, point)
    # Newer versions of JAX pass a large constant as an argument, so that the text does not show it.
    return traced.lower().as_text(), [np.array(constant) for constant in _constants(traced.jaxpr)]


def _constants(program: ClosedJaxpr | Jaxpr) -> Iterator[object]:
    """Those of a traced program, and of all the programs inside it."""
    yield from getattr(program, "consts", ())
    jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for equation in jaxpr.eqns:
        for setting in equation.params.values():
            for inner in setting if isinstance(setting, tuple | list) else (setting,):
                if isinstance(inner, ClosedJaxpr | Jaxpr):
                    yield from _constants(inner)


@functools.cache
def _installation() -> str:
    """The versions of the libraries, and the package's own text, which may change without a new version."""
    digest = hashlib.sha256(repr([sys.version, *map(metadata.version, _LIBRARIES)]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
