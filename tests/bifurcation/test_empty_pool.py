"""A pool that a conserved total leaves empty."""

import numpy as np
import pytest

import stoichjax as sj


class Jar(sj.Model):
    states = (sj.State("N", 1.0), sj.State("M", 0.0), sj.State("A", 1.0, population=True))
    q: float = sj.parameter(0.3)

    def rates(self, state):
        N, M, A = state
        growth = 2 * N / (0.5 + N) * A
        return 0.2 * M - self.q * growth, 0.1 * self.q * A - 0.2 * M, growth - 0.1 * A


@pytest.mark.slow
def test_a_lifeless_jar_has_exactly_no_detritus():
    for q in np.linspace(0.1, 2, 12):
        (lifeless,) = (one for one in sj.equilibria(Jar(q=q)) if not one.present)
        assert lifeless.state == {"N": pytest.approx(1 + q), "M": 0.0, "A": 0.0}
