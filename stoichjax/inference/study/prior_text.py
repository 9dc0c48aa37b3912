"""Priors as text, such as `normal(1, 0.5)`, and numpyro objects as data that a result can store."""

import inspect
import math
import re
from typing import Any

import numpy as np

from stoichjax.core.errors import StoichjaxError, unknown_name

# The numpyro class of each family, and its arguments. Those marked + must be positive.
FAMILIES = {
    "normal": ("Normal", "mean, +sd"),
    "lognormal": ("LogNormal", "mean of log, +sd of log"),
    "halfnormal": ("HalfNormal", "+sd"),
    "uniform": ("Uniform", "low, high"),
    "loguniform": ("LogUniform", "+low, +high"),
    "exponential": ("Exponential", "+rate"),
    "gamma": ("Gamma", "+shape, +rate"),
    "inversegamma": ("InverseGamma", "+shape, +rate"),
    "beta": ("Beta", "+a, +b"),
    "cauchy": ("Cauchy", "centre, +scale"),
    "halfcauchy": ("HalfCauchy", "+scale"),
    "studentt": ("StudentT", "+df, centre, +scale"),
}


def parse(text: str) -> tuple[str, tuple[float, ...]]:
    """The family and the arguments."""
    if not (match := re.fullmatch(r"\s*([A-Za-z_-]+)\s*\((.*)\)\s*", text)):
        raise StoichjaxError(f"Expected a prior such as normal(1, 0.5), but got {text!r}.")
    if (family := re.sub("[_-]", "", match[1].lower())) not in FAMILIES:
        raise unknown_name("prior", match[1], FAMILIES)
    names = FAMILIES[family][1].split(", ")
    try:
        values = tuple(float(part) for part in match[2].split(","))
        valid = all(math.isfinite(v) and (v > 0 or name[0] != "+") for name, v in zip(names, values, strict=True))
    except ValueError:
        valid = False
    if not valid or (family.endswith("uniform") and values[0] >= values[1]):
        form = ", ".join(f"{name[1:]} > 0" if name[0] == "+" else name for name in names)
        raise StoichjaxError(f"Expected {family}({form}), but got {text!r}.")
    return family, values


def distribution(family: str, values: Any) -> Any:
    from numpyro import distributions

    return getattr(distributions, FAMILIES[family][0])(*values, validate_args=False)


def stored(prior: Any) -> Any:
    """A prior in JSON's types. One that cannot be made again from its arguments is stored by name alone."""
    if isinstance(prior, str | dict):
        return prior
    try:
        record = _encoded(prior)
        points = np.concatenate([-np.geomspace(1e-4, 1e4, 9), np.geomspace(1e-4, 1e4, 33)])
        points = points[np.asarray(prior.support(points))]
        if np.allclose(restored(record).log_prob(points), prior.log_prob(points), equal_nan=True):
            return record
    except (AttributeError, TypeError, ValueError, StoichjaxError):
        pass
    return {"lost": type(prior).__name__}


def _encoded(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return {"list": [_encoded(item) for item in value]}
    if not type(value).__module__.startswith("numpyro.distributions"):
        return None if value is None else np.asarray(value, dtype=float).tolist()
    aliases = {"base_distribution": "base_dist"}
    names = [
        name
        for name, p in inspect.signature(type(value).__init__).parameters.items()
        if p.kind == p.POSITIONAL_OR_KEYWORD
    ]
    arguments = {name: _encoded(getattr(value, aliases.get(name, name))) for name in names[1:] if name != "domain"}
    return {"class": type(value).__name__, "arguments": arguments}


def restored(record: Any) -> Any:
    """The inverse of `stored`. It makes only numpyro's own distributions and transforms."""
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


def describe(record: Any) -> str:
    """A stored prior in one line."""
    if not isinstance(record, dict):
        return f"{record:g}" if isinstance(record, float) else str(record)
    parts = record.get("list") or record.get("arguments", {}).values()
    return f"{record.get('class', record.get('lost', ''))}({', '.join(map(describe, parts))})"
