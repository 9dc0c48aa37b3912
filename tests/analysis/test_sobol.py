import math

import jax.numpy as jnp
import numpy as np
import pytest

import stoichjax as sj
from support import SAMPLES, warns_of

pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")
ANY = (-math.inf, math.inf)
CUBE = dict.fromkeys("abc", (-math.pi, math.pi))


class Relaxing(sj.Model):
    """x settles at a + 2b, at the rate c."""

    states = (sj.State("x", 1.0),)
    a: float = sj.parameter(1.0, range=ANY)
    b: float = sj.parameter(1.0, range=ANY)
    c: float = sj.parameter(1.0, range=ANY)

    def rates(self, state):
        return (self.c * (self.a + 2 * self.b - state[0]),)


def ishigami(model):
    return jnp.sin(model.a) * (1 + 0.1 * model.c**4) + 7 * jnp.sin(model.b) ** 2


def test_ishigami_lies_within_the_intervals_and_the_seed_decides(tmp_path):
    first, second, joint = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * math.pi**8 / 225
    exact = np.array([[first, second, 0], [first + joint, second, joint]]) / (first + second + joint)
    result = sj.sobol(Relaxing(), CUBE, of=ishigami, samples=2048)
    data = result.to_xarray().isel(quantity=0)
    for order, truth in zip(("first_order", "total_order"), exact, strict=True):
        np.testing.assert_allclose(data[order], truth, atol=0.02)
        assert np.all((data[f"{order}_lower"] < truth) & (truth < data[f"{order}_upper"]))
        assert np.all(data[f"{order}_upper"] - data[f"{order}_lower"] < 0.15)
    small = [sj.sobol(Relaxing(), CUBE, of=ishigami, samples=16, seed=seed).to_pandas() for seed in (1, 1, 2)]
    assert small[0].equals(small[1]) and not small[0].equals(small[2])
    result.save(tmp_path / "a.nc")
    assert str(sj.load(tmp_path / "a.nc")) == str(result)


@pytest.mark.slow
def test_the_attractor_from_the_command_line(cli, tmp_path):
    options = ("--samples", 256, "--quantity", "mean.x", "--json", "--plot", tmp_path / "a.png")
    rows = cli("sensitivity", f"{__file__}:Relaxing", "--sobol", "a=1:2", "b=1:2", "c=1:9:log", *options).json[
        "indices"
    ]
    assert [row["total_order"] for row in rows] == pytest.approx([0.2, 0.8, 0], abs=0.02)
    assert rows[0]["mean"] == pytest.approx(4.5, abs=0.01) and rows[0]["failed"] == 0


def test_a_run_with_its_start_on_a_log_scale():
    # At t = log 2 the state is half way: (init.x + a + 2b)/2.
    result = sj.sobol(Relaxing(), {"a": (0, 3), "init.x": (1, math.e**2, "log")}, until=math.log(2), samples=256)
    variances = np.array([9 / 12, (math.e**4 - 1) / 4 - ((math.e**2 - 1) / 2) ** 2])
    np.testing.assert_allclose(result.first_order[0], variances / variances.sum(), atol=0.02)


@pytest.mark.slow
def test_a_tracked_item_and_what_does_not_vary():
    result = sj.sobol(Relaxing(), {"a": (1, 2), "b": (1, 2)}, of=sj.equilibria(Relaxing())[0], samples=256)
    np.testing.assert_allclose(result.total_order.sel(quantity="x"), [0.2, 0.8], atol=0.02)
    assert result.total_order.sel(quantity="leading_eigenvalue").isnull().all()
    assert [note.code for note in result.notes] == ["constant_quantity"]


def test_failed_members_are_counted_and_too_many_give_no_index():
    def partial(model):
        total = model.a + 2 * model.b + 10
        return {"few": jnp.where(model.c < 1 / 32, jnp.nan, total), "many": jnp.where(model.c < 0.5, jnp.nan, total)}

    with warns_of("members_failed", "1,280 of 2,560"):
        result = sj.sobol(Relaxing(), dict.fromkeys("abc", (0, 1)), of=partial, samples=512)
    assert result.failed.values.tolist() == [80, 1280, 0]
    np.testing.assert_allclose(result.total_order.sel(quantity="few"), [0.2, 0.8, 0], atol=0.03)
    assert result.total_order.sel(quantity="many").isnull().all()
    np.testing.assert_allclose(result.total_order.sel(quantity="failure"), [0, 0, 1], atol=0.03)
    nothing = sj.sobol(Relaxing(), CUBE, of=lambda model: jnp.nan * model.a, samples=16)
    assert nothing.total_order.isnull().all() and "80 of 80" in str(nothing)


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        (CUBE, {"samples": 1000}, "power of 2, such as 1024"),
        ({"a": (0, 1)}, {}, "two or more"),
        (CUBE | {"a": (2, 1)}, {}, "lower first"),
        (CUBE | {"a": (0, 1, "log")}, {}, "above zero"),
        (CUBE | {"z": (0, 1)}, {}, "Unknown parameter"),
        (CUBE | {"init.x": (0, 1)}, {"of": ishigami}, "not together with of"),
        (CUBE, {"of": lambda model: jnp.ones(2)}, "one number"),
        (CUBE, {"until": -1}, "after 0"),
    ],
)
def test_bad_input(ranges, options, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        sj.sobol(Relaxing(), ranges, **options)


def test_a_saved_sample_opens():
    result = sj.load(SAMPLES / "v1" / "sobol.nc")
    assert result.total_order.sel(quantity="value", parameter="beta") == 0
    assert len(result.plot()) == 1


class Signed(Relaxing):
    states = (sj.State("x", -1.0, signed=True),)


@pytest.mark.slow
def test_a_stiff_signed_state_has_the_indices_of_its_closed_form():
    ranges = {"init.x": (-5, -1), "a": (-3, 0), "b": (-1, 0)}
    result = sj.sobol(Signed(c=1e7), ranges, until=1.0, samples=64).to_xarray()
    assert not result["failed"].any()
    np.testing.assert_allclose(result["total_order"].sel(quantity="x"), [0, 9 / 13, 4 / 13], atol=0.05)
