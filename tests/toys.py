"""Models outside the catalogue, each small enough for closed forms."""

import math

import stoichjax as sj


def population(name, initial):
    return sj.State(name, initial, population=True)


class Isola(sj.Model):
    """Its equilibria with x > 0 form the circle (x - 2)^2 + (a - 3)^2 = radius^2, which touches no other branch."""

    states = (population("x", 1.0),)
    a: float = sj.parameter(3.0)
    radius: float = sj.parameter(0.25)

    def rates(self, state):
        (x,) = state
        return (x * (self.radius**2 - (x - 2) ** 2 - (self.a - 3) ** 2),)


class RatioDependent(sj.Model):
    """Its origin has no Jacobian, and the rates are written without a guard."""

    states = (population("x", 0.5), population("y", 0.1))
    a: float = sj.parameter(0.8)
    d: float = sj.parameter(0.25)

    def rates(self, state):
        x, y = state
        eaten = self.a * x * y / (x + y)
        return x * (1 - x) - eaten, 0.5 * eaten - self.d * y


class Ring(sj.Model):
    """Around (5, 5) the radius obeys r' = r*(a + b*r^2 - r^4), and the angle turns at speed 1."""

    states = (sj.State("x", 5.3), sj.State("y", 5.0))
    a: float = sj.parameter(-0.1, range=(-math.inf, math.inf))
    b: float = sj.parameter(1.0, range=(-math.inf, math.inf))

    def rates(self, state):
        x, y = state[0] - 5, state[1] - 5
        square = x**2 + y**2
        growth = self.a + self.b * square - square**2
        return growth * x - y, growth * y + x


class FoodChain(sj.Model):
    """Three levels with saturating links (Hastings and Powell), whose cycle doubles its period on the way to chaos."""

    states = (population("x", 0.8), population("y", 0.2), population("z", 8.0))
    b1: float = sj.parameter(2.2)
    d2: float = sj.parameter(0.01)

    def rates(self, state):
        x, y, z = state
        first, second = 5 * x / (1 + self.b1 * x), 0.1 * y / (1 + 2 * y)
        return x * (1 - x) - first * y, (first - 0.4) * y - second * z, (second - self.d2) * z


class Takens(sj.Model):
    """The Bogdanov-Takens normal form, moved to (5, 5): folds on a = b^2/4, Hopf points on a = 0 for b < 0."""

    states = (sj.State("x", 5.0), sj.State("y", 5.0))
    a: float = sj.parameter(0.0, range=(-math.inf, math.inf))
    b: float = sj.parameter(-0.5, range=(-math.inf, math.inf))

    def rates(self, state):
        x, y = state[0] - 5, state[1] - 5
        return y, self.a + self.b * x + x**2 - x * y


class Cusp(sj.Model):
    """Folds on 27*a^2 = 4*b^3, with their cusp at a = b = 0."""

    states = (sj.State("x", 3.0),)
    a: float = sj.parameter(0.0, range=(-math.inf, math.inf))
    b: float = sj.parameter(1.0, range=(-math.inf, math.inf))

    def rates(self, state):
        x = state[0] - 3
        return (self.a + self.b * x - x**3,)


class Liebig(sj.Model):
    """Phytoplankton, a grazer and a predator, with nitrogen and phosphorus both able to limit growth."""

    time_unit = "day"
    states = (
        sj.State("N", 1.0, "mg N/l"),
        sj.State("P", 0.1, "mg P/l"),
        population("A", 0.5),
        population("Z", 0.2),
        population("F", 0.05),
    )
    N_in: float = sj.parameter(1.0)
    P_in: float = sj.parameter(0.1)
    D: float = sj.parameter(0.1, positive=True)
    mu: float = sj.parameter(1.0)
    g: float = sj.parameter(0.8)

    def rates(self, state):
        N, P, A, Z, F = state
        growth = self.mu * self.minimum("growth", nitrogen=N / (0.1 + N), phosphorus=P / (0.01 + P)) * A
        grazing, predation = self.g * A / (1 + A) * Z, 0.5 * Z / (1 + Z) * F
        return (
            self.D * (self.N_in - N) - 0.15 * growth,
            self.D * (self.P_in - P) - 0.02 * growth,
            growth - self.D * A - grazing,
            0.5 * grazing - (self.D + 0.05) * Z - predation,
            0.6 * predation - self.D * F,
        )


class Growth(sj.Model):
    """log x is linear in time, so that every answer has a closed form."""

    states = (sj.State("x", 1.0, population=True),)
    birth: float = sj.parameter(0.5)
    death: float = sj.parameter(0.1)
    unused: float = sj.parameter(1.0)
    trend: float = sj.parameter(0.0, range=(-math.inf, math.inf))

    def rates(self, state):
        return ((self.birth - self.death + self.trend) * state[0],)


class Tube(sj.Model):
    """A unit circle around (5, 5), from which (u, v) grow at the rates a - c^2 and a - c^2 - 2 `split`.

    Their axes turn by half a turn each lap and by `spin` more. With a split and no spin the cycle doubles its period
    at a = c^2, and with a spin and no split it gives way to a torus there. z invades it at a = c/2.
    """

    states = (sj.State("x", 5.9), sj.State("y", 5.0), sj.State("u", 5.01), sj.State("v", 5.0), population("z", 0.1))
    a: float = sj.parameter(0.0, range=(-math.inf, math.inf))
    c: float = sj.parameter(0.3)
    split: float = sj.parameter(0.0)
    spin: float = sj.parameter(0.0)

    def rates(self, state):
        (x, y, u, v), z = (one - 5 for one in state[:4]), state[4]
        radial, turn = 1 - x**2 - y**2, 0.5 + self.spin
        growth = self.a - self.c**2 - self.split - u**2 - v**2
        return (
            radial * x - y,
            radial * y + x,
            growth * u - turn * v + self.split * (x * u + y * v),
            growth * v + turn * u + self.split * (y * u - x * v),
            (self.a - self.c * x**2 - z) * z,
        )
