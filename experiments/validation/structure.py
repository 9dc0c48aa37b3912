"""Draw the structure of a model: its vessel, its species and the terms that join them."""

import dataclasses
import functools
from typing import TypeVar

import numpy as np

Option = TypeVar("Option")

STATE_COUNTS = (2, 3, 4, 5, 6)
RESPONSES = ("holling1", "holling2", "holling2", "holling3", "ivlev", "ivlev")


@dataclasses.dataclass(frozen=True)
class Structure:
    """Producers A and B live on nutrients N and P, and on light. Z grazes them, Y eats Z, and M is detritus."""

    closed: bool = False
    """A closed jar, or else a chemostat."""
    nutrients: tuple[str, ...] = ("N",)
    """Two of them limit by Liebig's minimum."""
    producers: tuple[str, ...] = ("A",)
    uptake: str = "monod"
    """Or "haldane", which too much nutrient inhibits."""
    droop: bool = False
    """Growth follows a quota, and so does the grazer's efficiency, by Liebig's minimum."""
    light: str | None = None
    """Growth in proportion to the light that is "absorbed", or "saturating" at each depth of a mixed column."""
    turbid: bool = False
    """The water absorbs light too."""
    light_by_minimum: bool = False
    grazing: str | None = None
    predation: str | None = None
    allee: str | None = None
    """The population that grows poorly when rare."""
    mating: str = "hyperbolic"
    """Or "exponential": the form of the Allee effect."""
    recycling: bool = False
    """What dies or is not assimilated returns to the nutrients."""
    detritus: bool = False
    nutrient_default: float = 0.0
    """The default start of the nutrients. That of all other states is 1."""

    @functools.cached_property
    def consumers(self) -> tuple[str, ...]:
        return ("Z",) * bool(self.grazing) + ("Y",) * bool(self.predation)

    @functools.cached_property
    def populations(self) -> tuple[str, ...]:
        return self.producers + self.consumers

    @functools.cached_property
    def quotas(self) -> dict[str, tuple[str, str]]:
        """The producer and the nutrient of each quota."""
        return {f"Q_{x}{n}": (x, n) for x in self.producers for n in self.nutrients if self.droop}

    @functools.cached_property
    def pools(self) -> tuple[str, ...]:
        return self.nutrients + ("M",) * self.detritus

    @functools.cached_property
    def states(self) -> tuple[str, ...]:
        return (*self.pools, *self.populations, *self.quotas)

    def default(self, state: str) -> float:
        return self.nutrient_default if state in self.pools else 1.0

    def __str__(self) -> str:
        terms = [
            "closed" if self.closed else "chemostat",
            self.nutrients and self.uptake,
            self.droop and "droop",
            self.light and f"{self.light} light",
            self.grazing,
            self.predation,
            self.allee and f"allee in {self.allee}",
        ]
        return f"{' '.join(self.states)}: {', '.join(term for term in terms if term)}"


def draw_structure(number: int) -> Structure:
    """Successive numbers take each count of states in turn."""
    random = np.random.default_rng([number, 0])
    while True:
        structure = _any_structure(random)
        if len(structure.states) == STATE_COUNTS[number % len(STATE_COUNTS)]:
            return structure


def _any_structure(random: np.random.Generator) -> Structure:
    def pick(*options: Option) -> Option:
        return options[random.integers(len(options))]

    closed = pick(False, False, False, True, True)
    nutrients = pick(("N",), ("N",), ("N", "P")) if closed else pick((), ("N",), ("N",), ("N",), ("N", "P"))
    droop = bool(nutrients) and pick(False, True)
    light = pick(*[None, None] * bool(nutrients), "absorbed", "saturating")
    # In clear water, light per head is 0/0 without producers, and the rate of a quota needs its value there.
    turbid = bool(light) and (droop or pick(False, False, True))
    grazing = pick(None, *RESPONSES)
    # A rare producer with an Allee effect does not grow, so its quota would have no equilibrium.
    allee = pick(None, None, None, None, None if droop else "A", "Z" if grazing else None)
    return Structure(
        closed=closed,
        nutrients=nutrients,
        producers=pick(("A",), ("A",), ("A", "B")),
        uptake=pick("monod", "monod", "haldane"),
        droop=droop,
        light=light,
        turbid=turbid,
        light_by_minimum=turbid and bool(nutrients) and pick(False, True),
        grazing=grazing,
        predation=pick(None, None, pick(*RESPONSES)) if grazing else None,
        allee=allee,
        mating=pick("hyperbolic", "exponential"),
        recycling=closed or (bool(nutrients) and pick(False, True)),
        detritus=closed and len(nutrients) == 1 and pick(False, True),
        nutrient_default=pick(0.0, 1.0),
    )
