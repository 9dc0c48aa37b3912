"""Write a structure as the model file that a user would: as the papers print it, with no thought of rounding."""

from collections.abc import Iterator, Mapping

from .structure import Structure

CLASS_NAME = "Generated"

_RESPONSES = {
    "holling1": "{0}",
    "holling2": "{0} / (1 + {0})",
    "holling3": "{0} ** 2 / (1 + {0} ** 2)",
    "ivlev": "(1 - jnp.exp(-{0}))",
}
_MATING = {"hyperbolic": "{0} / (self.a + {0})", "exponential": "(1 - jnp.exp(-{0} / self.a))"}


def model_source(structure: Structure, defaults: Mapping[str, float]) -> str:
    rates = [
        f"{', '.join(structure.states)} = state",
        *_production(structure),
        *_consumption(structure),
        "return (",
        *(f"    {_rate(structure, state)}," for state in structure.states),
        ")",
    ]
    body = [
        f'"""{structure}."""',
        "",
        "states = (",
        *(f"    {_declaration(structure, state)}," for state in structure.states),
        ")",
        *(f"{name}: float = sj.parameter({value!r})" for name, value in defaults.items()),
        "",
        "def rates(self, state):",
        *(f"    {line}" for line in rates),
    ]
    head = ["import jax.numpy as jnp", "", "import stoichjax as sj", "", "", f"class {CLASS_NAME}(sj.Model):"]
    return "\n".join([*head, *(f"    {line}".rstrip() for line in body), ""])


def _declaration(structure: Structure, state: str) -> str:
    role = ", population=True" if state in structure.populations else ""
    if state in structure.quotas:
        role = f', quota_of="{structure.quotas[state][0]}"'
    return f'sj.State("{state}", {structure.default(state)}{role})'


def _least(switch: str, sides: Mapping[str, str]) -> str:
    """Liebig's minimum, as nested switches."""
    (name, term), *others = sides.items()
    if not others:
        return term
    other_name = others[0][0] if len(others) == 1 else "other"
    return f'self.minimum("{switch}", {name}={term}, {other_name}={_least(f"{switch}_other", dict(others))})'


def _saturation(structure: Structure, x: str, n: str) -> str:
    inhibition = f" + {n} ** 2 / self.J_{x}{n}" if structure.uptake == "haldane" else ""
    return f"{n} / (self.K_{x}{n} + {n}{inhibition})"


def _mating(structure: Structure, x: str) -> str:
    return f" * {_MATING[structure.mating].format(x)}" if structure.allee == x else ""


def _production(structure: Structure) -> Iterator[str]:
    if structure.light:
        shade = [f"self.k_{x} * {x}" for x in structure.producers] + ["self.K_bg"] * structure.turbid
        yield f"depth = {' + '.join(shade)}"
    for x in structure.producers:
        limits = {
            n: f"(1 - self.q_{x}{n} / Q_{x}{n})" if structure.droop else _saturation(structure, x, n)
            for n in structure.nutrients
        }
        light = "(1 - jnp.exp(-depth))"
        if structure.light == "saturating":
            light = f"jnp.log((self.H_{x} + self.I_in) / (self.H_{x} + self.I_in * jnp.exp(-depth)))"
        if structure.light_by_minimum:
            limits["light"] = f"{light} / depth"
        factors = [f"self.mu_{x}", *([_least(f"limit_{x}", limits)] if limits else [])]
        if structure.turbid and not structure.light_by_minimum:
            factors.append(f"{light} / depth")
        yield f"growth_{x} = {' * '.join(factors)}{_mating(structure, x)}"
        if not structure.light or structure.turbid:
            yield f"born_{x} = growth_{x} * {x}"
        elif len(structure.producers) == 1:
            yield f"born_{x} = growth_{x} * {light} / self.k_{x}"
        else:
            yield f"born_{x} = growth_{x} * {light} * sj.ratio({x}, depth)"
        for n in structure.nutrients if structure.droop else ():
            yield f"uptake_{x}{n} = self.v_{x}{n} * {_saturation(structure, x, n)}"


def _consumption(structure: Structure) -> Iterator[str]:
    if structure.grazing:
        yield f"food = {' + '.join(f'{x} / self.h_{x}' for x in structure.producers)}"
        for x in structure.producers:
            share = f" * sj.ratio({x} / self.h_{x}, food)" if len(structure.producers) > 1 else ""
            yield f"eaten_{x} = self.c_{x} * {_RESPONSES[structure.grazing].format('food')}{share} * Z"
            quality = {n: f"Q_{x}{n} / self.q_Z{n}" for n in structure.nutrients if structure.droop}
            yield f"efficiency_{x} = {_least(f'food_{x}', {'carbon': f'self.e_{x}'} | quality)}"
        gains = " + ".join(f"efficiency_{x} * eaten_{x}" for x in structure.producers)
        yield f"born_Z = ({gains}){_mating(structure, 'Z')}"
    if structure.predation:
        yield "prey = Z / self.h_Z"
        yield f"eaten_Z = self.c_Z * {_RESPONSES[structure.predation].format('prey')} * Y"
        yield "born_Y = self.e_Z * eaten_Z"


def _losses(structure: Structure, x: str) -> str:
    is_eaten = structure.grazing if x in structure.producers else x == "Z" and structure.predation
    return f"(self.m_{x} * {x} + eaten_{x})" if is_eaten else f"self.m_{x} * {x}"


def _released(structure: Structure, n: str) -> str:
    """The nutrient in all that dies or is eaten, less what the consumers build in."""
    contents = {x: f"Q_{x}{n}" if f"Q_{x}{n}" in structure.quotas else f"self.q_{x}{n}" for x in structure.populations}
    lost = " + ".join(f"{content} * {_losses(structure, x)}" for x, content in contents.items())
    return lost + "".join(f" - {contents[x]} * born_{x}" for x in structure.consumers)


def _rate(structure: Structure, state: str) -> str:
    if state in structure.populations:
        return f"born_{state} - {_losses(structure, state)}" + ("" if structure.closed else f" - self.D * {state}")
    if state in structure.quotas:
        x, n = structure.quotas[state]
        return f"uptake_{x}{n} - growth_{x} * {state}"
    if state == "M":
        return f"{_released(structure, 'N')} - self.r * M"
    gains = [] if structure.closed else [f"self.D * (self.{state}_in - {state})"]
    if structure.recycling:
        gains.append("self.r * M" if structure.detritus else _released(structure, state))
    taken = "uptake_{x}{n} * {x}" if structure.droop else "self.q_{x}{n} * born_{x}"
    return " - ".join([" + ".join(gains), *(taken.format(x=x, n=state) for x in structure.producers)])
