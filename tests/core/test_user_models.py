"""Models in users' files, sound and faulty."""

import pytest

import stoichjax as sj

SOUND = """
import math
import jax.numpy as jnp
import numpy as np
import stoichjax as sj

class Growth(sj.Model):
    states = (sj.State("x", 1.0, population=True), sj.State("n", 2.0))
    r: float = sj.parameter(0.5)

    def rates(self, state):
        x, n = state
        return self.r * x, -x
"""


@pytest.fixture
def load(tmp_path):
    def run(old="", new="", name="Growth", **parameters):
        (file := tmp_path / "my model.py").write_text(SOUND.replace(old, new) if old else SOUND)
        return sj.model(f"{file}:{name}", **parameters)

    return run


def test_a_file_is_read_again_when_it_changes(load):
    assert load(r=2).vector_field([3, 1]).tolist() == [6, -3]
    assert type(load()) is type(load())
    assert load(", -x", ", x", r=2).vector_field([3, 1]).tolist() == [6, 3]


def test_a_file_imports_its_neighbour_and_does_not_run_as_a_script(load, tmp_path):
    (tmp_path / "neighbouring_constants.py").write_text("RATE = 4.0")
    assert load("import math", "import neighbouring_constants\nif __name__ == '__main__': 1 / 0").r == 0.5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("self.r * x,", "min(x, n),", "self.minimum"),
        ("self.r * x,", "x if x > n else n,", "self.minimum"),
        ("self.r * x,", "math.exp(x),", "jax.numpy"),
        ("self.r * x,", "np.exp(x),", "jax.numpy"),
        ("self.r * x,", "self.rr * x,", "AttributeError.*rr"),
        ("self.r * x, -x", "(-x,)", "one value each"),
        ("self.r * x,", "self.minimum('m', a=x),", "two named sides"),
        ("self.r * x,", "self.minimum('m', a=x, b=n) + self.minimum('m', a=x, b=1),", "'m' twice"),
        ("def rates", "def rhs", "must define rates"),
        ("    states =", "    variables =", "needs `states"),
        ('"n", 2.0', '"r", 2.0', "'r' twice"),
        ('"n", 2.0', '"n", -2.0', "nonnegative"),
        ('"n", 2.0', '"n", 2.0, pool_of="X"', "Did you mean 'x'"),
        ('"n", 2.0', '"n", 2.0, pool_of="x", population=True', "only one of"),
        ("r: float = sj.parameter(0.5)", "r: float", "needs a default"),
        ("r: float =", "source: float =", "cannot call a parameter 'source'"),
        ("sj.parameter(0.5)", "sj.parameter(-0.5)", "must lie in"),
        ("import math", "import math as", "SyntaxError"),
    ],
)
def test_a_faulty_model_is_refused_with_the_cause(load, old, new, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        load(old, new)


@pytest.mark.parametrize("kink", ["jnp.minimum(x, n)", "jnp.clip(x, 0, 1)", "x * abs(x - n)", "jnp.where(x < n, x, n)"])
def test_an_unnamed_kink_draws_a_warning(load, kink):
    with pytest.warns(sj.StoichjaxWarning, match="unnamed kink"):
        load("self.r * x,", f"{kink},")


def test_a_wrong_file_or_class(load, tmp_path):
    with pytest.raises(sj.StoichjaxError, match="Did you mean 'Growth'"):
        load(name="growth")
    with pytest.raises(sj.StoichjaxError, match="Name the class too"):
        sj.model("model.py")
    with pytest.raises(sj.StoichjaxError, match="Cannot read the model file"):
        sj.model(f"{tmp_path / 'none.py'}:Growth")
