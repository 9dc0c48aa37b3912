"""Priors as text, such as `normal(1, 0.5)`, and numpyro objects as data that a result can store.

numpyro is loaded on use, since a fit that is saved with the texts of its priors does not need it.
"""

import inspect
import math
import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from stoichjax.core.arrays import Scalar
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.inference.study.options import GivenPrior
from stoichjax.numerics.thresholds import TINY

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Record: TypeAlias = str | float | list | dict | None
"""A prior, or a part of one, in JSON's types. A dict holds a "class" with its "arguments", a "list" of records, or
the name of a class that was "lost"."""


class PriorFamily(NamedTuple):
    numpyro_class: str
    arguments: tuple[str, ...]
    """As an error message shows them. Those that end in "> 0" must be positive."""
    draw: Callable[..., float]
    """`draw(rng, *arguments)`. NumPyro would compile each family's sampler first, which for some takes seconds."""


FAMILIES = {
    "normal": PriorFamily("Normal", ("mean", "sd > 0"), lambda rng, mean, sd: rng.normal(mean, sd)),
    "lognormal": PriorFamily(
        "LogNormal", ("mean of log", "sd of log > 0"), lambda rng, mean, sd: rng.lognormal(mean, sd)
    ),
    "halfnormal": PriorFamily("HalfNormal", ("sd > 0",), lambda rng, sd: abs(rng.normal(0, sd))),
    "uniform": PriorFamily("Uniform", ("low", "high"), lambda rng, low, high: rng.uniform(low, high)),
    "loguniform": PriorFamily(
        "LogUniform", ("low > 0", "high > 0"), lambda rng, low, high: low * (high / low) ** rng.uniform()
    ),
    "exponential": PriorFamily("Exponential", ("rate > 0",), lambda rng, rate: rng.exponential(1 / rate)),
    "gamma": PriorFamily("Gamma", ("shape > 0", "rate > 0"), lambda rng, shape, rate: rng.gamma(shape, 1 / rate)),
    "inversegamma": PriorFamily(
        "InverseGamma", ("shape > 0", "rate > 0"), lambda rng, shape, rate: rate / max(rng.gamma(shape), TINY)
    ),
    "beta": PriorFamily("Beta", ("a > 0", "b > 0"), lambda rng, a, b: rng.beta(a, b)),
    "cauchy": PriorFamily(
        "Cauchy", ("centre", "scale > 0"), lambda rng, centre, scale: centre + scale * rng.standard_cauchy()
    ),
    "halfcauchy": PriorFamily("HalfCauchy", ("scale > 0",), lambda rng, scale: abs(scale * rng.standard_cauchy())),
    "studentt": PriorFamily(
        "StudentT",
        ("df > 0", "centre", "scale > 0"),
        lambda rng, df, centre, scale: centre + scale * rng.standard_t(df),
    ),
}

# A stored prior must give back the original's density at those of these points that lie in its support.
_PROBES = np.concatenate([-np.geomspace(1e-4, 1e4, 9), np.geomspace(1e-4, 1e4, 33)])
# numpyro keeps this argument under another name.
_ATTRIBUTES = {"base_distribution": "base_dist"}


def parse(text: str) -> tuple[str, tuple[float, ...]]:
    """The family and the arguments."""
    if not (parts := re.fullmatch(r"\s*(?P<family>[A-Za-z_-]+)\s*\((?P<arguments>.*)\)\s*", text)):
        raise StoichjaxError(f"Expected a prior such as normal(1, 0.5), but got {text!r}.")
    if (family := re.sub("[_-]", "", parts["family"].lower())) not in FAMILIES:
        raise unknown_name("prior", parts["family"], FAMILIES)
    names = FAMILIES[family].arguments
    try:
        values = tuple(float(part) for part in parts["arguments"].split(","))
        valid = all(
            math.isfinite(value) and (value > 0 or not name.endswith("> 0"))
            for name, value in zip(names, values, strict=True)
        )
    except ValueError:
        valid = False
    if not valid or (family.endswith("uniform") and values[0] >= values[1]):
        raise StoichjaxError(f"Expected {family}({', '.join(names)}), but got {text!r}.")
    return family, values


def distribution(family: str, arguments: Iterable[Scalar]) -> "Distribution":
    from numpyro import distributions

    return getattr(distributions, FAMILIES[family].numpyro_class)(*arguments, validate_args=False)


def stored(prior: GivenPrior) -> Record:
    """A prior in JSON's types. One that cannot be made again from its arguments is stored by name alone."""
    if isinstance(prior, str | dict):
        return prior
    try:
        record = _encoded(prior)
        points = _PROBES[np.asarray(prior.support(_PROBES))]
        if np.allclose(restored(record).log_prob(points), prior.log_prob(points), equal_nan=True):
            return record
    except (AttributeError, TypeError, ValueError, StoichjaxError):
        pass
    return {"lost": type(prior).__name__}


def _encoded(value: object) -> Record:
    if isinstance(value, list | tuple):
        return {"list": [_encoded(item) for item in value]}
    if not type(value).__module__.startswith("numpyro.distributions"):
        return None if value is None else np.asarray(value, dtype=float).tolist()
    _self, *parameters = inspect.signature(type(value).__init__).parameters.values()
    names = [one.name for one in parameters if one.kind == one.POSITIONAL_OR_KEYWORD and one.name != "domain"]
    arguments = {name: _encoded(getattr(value, _ATTRIBUTES.get(name, name))) for name in names}
    return {"class": type(value).__name__, "arguments": arguments}


def restored(record: Record) -> "Distribution":
    """The inverse of `stored`, and of its parts. It makes only numpyro's own distributions and transforms."""
    from numpyro import distributions
    from numpyro.distributions import transforms

    if not isinstance(record, dict):
        return np.array(record) if isinstance(record, list) else record
    if "list" in record:
        return [restored(item) for item in record["list"]]
    name = record.get("class", "")
    cls = getattr(distributions, name, None) or getattr(transforms, name, None)
    if not (isinstance(cls, type) and issubclass(cls, distributions.Distribution | transforms.Transform)):
        raise StoichjaxError(
            f"The prior {record.get('lost', name)} could not be stored. Give it again: study.replace(priors=...)."
        )
    return cls(**{key: restored(value) for key, value in record["arguments"].items()})


def describe(record: Record) -> str:
    """A stored prior in one line."""
    if not isinstance(record, dict):
        return f"{record:g}" if isinstance(record, float) else str(record)
    parts = record.get("list") or record.get("arguments", {}).values()
    return f"{record.get('class', record.get('lost', ''))}({', '.join(map(describe, parts))})"
