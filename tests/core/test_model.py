"""A model as its user meets it: parameters, starts and the three readings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stoichjax as sj
from stoichjax.core.evaluation import active_sides, evaluate, require_start, valid_start
from stoichjax.numerics.conservation import find_pivots, law_weights
from stoichjax.numerics.coordinates import from_log, to_log
from stoichjax.numerics.field import Field


class Kink(sj.Model):
    states = (sj.State("a", 1.0), sj.State("b", 2.0))

    def rates(self, state):
        a, b = state
        return self.minimum("low", A=a, B=b), self.maximum("high", A=a, B=b)


def test_replace_leaves_the_original():
    model = sj.model("lin", b=3)
    assert (model.replace(N_T=0.2).N_T, model.N_T, model.b) == (0.2, 0.1, 3)
    assert repr(model.smoothed(0.1).on_branch(food="L")).endswith(".smoothed(0.1).on_branch(food='L')")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.model("linn"), "Did you mean 'lin'"),
        (lambda: sj.model("LKE"), "Did you mean 'lke'"),
        (lambda: sj.model("lin", NT=1), "Did you mean 'N_T'"),
        (lambda: sj.model("lin", b=-1), r"b \(producer growth\) must lie in \[0, inf\)"),
        (lambda: sj.model("lin", h=0), r"\(0, inf\)"),
        (lambda: sj.model("lin", gamma=1.5), r"\[0, 1\]"),
        (lambda: sj.model("lin", b=np.nan), "must lie in"),
        (lambda: sj.model("lin", b=np.inf), "must lie in"),
        (lambda: sj.model("lin", b="2"), "must be a number"),
        (lambda: sj.model("lin").replace(b=[1, -1]), "but is -1"),
        (lambda: sj.model("lin").on_branch(fod="H"), "Did you mean 'food'"),
        (lambda: sj.model("lin").on_branch(food="high"), "Known: H, L"),
        (lambda: sj.model("lin").smoothed(-0.1), r"\[0, 1\)"),
        (lambda: sj.model("lin").smoothed("synthesizing"), "Did you mean 'synthesizing_unit'"),
        (lambda: sj.model("lin").initial_state({"p": 1}), "Did you mean 'P'"),
        (lambda: sj.model("lin").initial_state([1, 2]), "one value each"),
        (lambda: sj.model("lin").initial_state({"P": -1}), "nonnegative"),
        (lambda: require_start(sj.model("mrl"), (2.0, 0.1)), "K - x >= 0"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        call()


def test_a_traced_bad_value_gives_a_status_and_no_error():
    model = sj.model("lke")
    valid = jax.vmap(lambda e, y: valid_start(model.replace(e=e), (0.5, y)))
    assert valid(jnp.array([0.5, 1.5, 0.5]), jnp.array([0.1, 0.1, 9.0])).tolist() == [True, False, False]


def test_values_share_one_compilation_and_have_gradients():
    traces = []

    @jax.jit
    def growth(model):
        traces.append(model)
        return model.vector_field(model.initial_state())[0]

    for b in (2, 2.5, np.float32(3), np.array(4)):
        growth(sj.model("lin", b=b))
    assert len(traces) == 1
    slope = jax.grad(growth)(sj.model("lin"))
    assert (slope.b, slope.lam, slope.N_T) == (2, -4, 0)


def test_the_three_readings():
    state = np.array([1.0, 3.0])
    assert Kink().vector_field(state).tolist() == [1, 3]
    assert Kink().on_branch(low="B", high="A").vector_field(state).tolist() == [3, 1]
    rounded = (4 - np.sqrt(4 + 4 * 0.25 * 3)) / 2
    np.testing.assert_allclose(Kink().smoothed(0.5).vector_field(state), [rounded, 4 - rounded])
    assert Kink().smoothed("synthesizing_unit").vector_field(state)[0] == pytest.approx(1 / (1 + 1 / 3 - 1 / 4))
    assert Kink().smoothed(0.5).smoothed(0).smoothing is None
    assert Kink().smoothed(0.5).on_branch(low="B").vector_field(state)[0] == 3


def test_a_tie_has_the_derivative_of_the_first_side():
    assert jax.jacfwd(Kink().vector_field)(jnp.ones(2)).tolist() == [[1, 0], [1, 0]]


@pytest.mark.parametrize("width", [0.1, "synthesizing_unit"])
def test_smoothing_is_relative_and_nothing_grows_without_food(width):
    field = Kink().smoothed(width).vector_field
    assert field([0, 2.0])[0] == 0
    np.testing.assert_allclose(field([1e-9, 2e-9]), 1e-9 * field([1.0, 2.0]), rtol=1e-12)
    assert field([1e-30, 1.0])[0] == pytest.approx(1e-30, rel=0.011, abs=0)
    for state in ([0.0, 0.0], [0.0, 1.0], [1.0, 1.0]):
        assert np.isfinite(jax.jacrev(field)(jnp.array(state))).all()


def test_a_nan_does_not_hide_behind_the_other_side():
    assert np.isnan([Kink().vector_field(state) for state in ([np.nan, 1], [1, np.nan])]).all()


def test_solvers_see_and_hold_the_sides():
    rates, margins = evaluate(Kink(), (1.0, 3.0), sides=np.array([1, 0]))
    assert (np.array(rates).tolist(), np.array(margins).tolist()) == ([3, 1], [0.5, -0.5])
    assert active_sides(Kink(), np.array(margins)).tolist() == [0, 1]
    assert active_sides(Kink().on_branch(low="B"), np.array(margins)).tolist() == [1, 1]


def test_log_coordinates_keep_zeros_and_rates_per_head():
    model = sj.model("lin")
    z, logged = to_log(model, jnp.array([1e-200, 0.0, 0.02]))
    np.testing.assert_allclose(from_log(z, logged), [1e-200, 0, 0.02], rtol=1e-12)
    np.testing.assert_allclose(Field(model, logged)(0.0, z).change, [2 - 0.05, 0, (0.3 * 0.1 - 0.02) * 2])


def test_conserved_totals_are_found():
    model = sj.model("wkl_full")
    sizes = model.initial_state()
    np.testing.assert_allclose(law_weights(model, find_pivots([model], sizes), sizes), [[0, 0.04, 1, 1]], atol=1e-10)
    assert find_pivots([sj.model("wkl")], np.ones(3)) == ()
