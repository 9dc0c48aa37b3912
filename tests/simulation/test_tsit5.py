import diffrax
import numpy as np

from stoichjax.numerics.tsit5 import TABLEAU


def test_the_coefficients_are_those_of_diffrax():
    np.testing.assert_equal(TABLEAU._asdict(), {name: getattr(diffrax.Tsit5.tableau, name) for name in TABLEAU._fields})
