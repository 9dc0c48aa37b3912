"""A bloom in a closed jar, which crashes because dead algae give their resource back only slowly."""

from collections.abc import Mapping, Sequence

from jax import Array

from stoichjax.core.declarations import State, parameter
from stoichjax.core.model import Model
from stoichjax.models.aquatic import CARBON, PHOSPHORUS, QUOTA, RATE


class Bloom(Model):
    """Algae, a grazer and detritus that share one resource, without stoichiometry."""

    name = "bloom"
    source = "Our own, in the manner of nutrient-phytoplankton-zooplankton-detritus models"
    time_unit = "day"
    states = (
        State("x", 5.0, CARBON, "producer carbon", population=True),
        State("y", 0.6, CARBON, "grazer carbon", population=True),
        State("S", 150.0, CARBON, "free resource, as the carbon that it would yield"),
        State("Z", 3.0, CARBON, "detritus"),
    )

    r: float = parameter(1.7, RATE, "maximal producer growth", ours=True)
    k: float = parameter(25.0, CARBON, "half saturation of the producer", positive=True, ours=True)
    m: float = parameter(1.0, RATE, "producer death and settling", ours=True)
    rho: float = parameter(0.05, RATE, "decay of detritus", ours=True)
    c: float = parameter(0.6, RATE, "maximal ingestion", ours=True)
    a: float = parameter(3.0, CARBON, "half saturation of the grazer", positive=True, ours=True)
    e: float = parameter(0.5, "", "maximal efficiency", range=(0, 1), ours=True)
    d: float = parameter(0.05, RATE, "grazer loss", ours=True)
    s: float = parameter(0.003, "", "share of the detritus that a sample counts as algae", range=(0, 1), ours=True)

    def _limits(self, state: Sequence[Array]) -> tuple[Array, Array | float]:
        """The shares of the producer's maximal growth and of the grazer's maximal efficiency that are reached."""
        return state[2] / (self.k + state[2]), 1.0

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y, _, Z = state
        supply, quality = self._limits(state)
        growth = self.r * supply * x
        eaten = self.c * x / (self.a + x) * y
        grazer = self.e * quality * eaten - self.d * y
        return growth - self.m * x - eaten, grazer, self.rho * Z - growth, self.m * x + eaten - grazer - self.rho * Z

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        x, _, _, Z = state
        return {"algae": x + self.s * Z}


class BloomPhosphorus(Bloom):
    """bloom with a fixed amount of phosphorus, which can limit the producer and make it poor food."""

    name = "bloom_phosphorus"

    P: float = parameter(0.5, PHOSPHORUS, "total phosphorus", positive=True, ours=True)
    theta: float = parameter(0.03, QUOTA, "grazer P:C", positive=True, ours=True)
    q: float = parameter(0.002, QUOTA, "least producer P:C", positive=True, ours=True)

    def _quota(self, state: Sequence[Array]) -> Array:
        """Producer and detritus share alike whatever the grazer does not hold."""
        x, y, _, Z = state
        return (self.P - self.theta * y) / (x + Z)

    def _limits(self, state: Sequence[Array]) -> tuple[Array, Array | float]:
        resource, _ = super()._limits(state)
        Q = self._quota(state)
        return (
            self.minimum("growth", resource=resource, phosphorus=1 - self.q / Q),
            self.minimum("food", quantity=1.0, quality=Q / self.theta),
        )

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {**super().derived(state), "Q": self._quota(state), "C:P": 1 / self._quota(state)}

    def domain(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"P - theta*y": self.P - self.theta * state[1]}
