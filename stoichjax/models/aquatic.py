"""Units and states that the aquatic models share."""

from stoichjax.core.declarations import State

CARBON = "mg C/l"
PHOSPHORUS = "mg P/l"
QUOTA = "mg P/mg C"
RATE = "1/day"

PRODUCER = State("x", 0.5, CARBON, "producer carbon", population=True)
GRAZER = State("y", 0.25, CARBON, "grazer carbon", population=True)
PRODUCER_PHOSPHORUS = State("p", 0.01, PHOSPHORUS, "producer phosphorus", pool_of="x")


def grazers(initial: float) -> tuple[State, ...]:
    return tuple(State(f"y{i}", initial, CARBON, f"carbon of grazer {i}", population=True) for i in (1, 2))
