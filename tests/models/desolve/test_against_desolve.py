"""Both directions, against the recorded output of R and deSolve."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.models.catalogue import CATALOGUE
from stoichjax.models.desolve.writer import as_script

HERE = Path(__file__).parent


@pytest.mark.parametrize("expression", (HERE / "expressions.txt").read_text().splitlines())
def test_an_expression_means_what_it_does_in_r(expression, read, recorded):
    found = read(f"x <- 3\nv <- as.numeric({expression})\node(v, 0:1, function(t, y, p) list(-y), NULL)")
    assert [state.initial for state in found.states.values()] == pytest.approx(recorded[expression], rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(path.name for path in (HERE / "scripts").glob("*.R")))
def test_a_script_runs_as_in_desolve(script, scripts, recorded):
    model = sj.model(str(scripts / script))
    expected = dict(recorded[script])
    run = sj.simulate(model, expected.pop("time"), rtol=1e-10)
    for column, values in expected.items():
        name = model.state_names[int(column) - 1] if column.isdigit() else column
        assert run[name] == pytest.approx(values, rel=1e-6), name


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_desolve_runs_a_written_model_as_the_catalogue_has_it(name, read, recorded):
    """SciPy solves the script's formulas, and those are held to the catalogue's all along the run."""
    model = CATALOGUE[name]()
    back = read(as_script(model, model.initial_state()))
    expected = dict(recorded[f"{name}.R"])
    times = expected.pop("time")

    def rates(t, y):
        return back.rates(t, **dict(zip(model.state_names, y, strict=True)))

    run = solve_ivp(rates, (0, times[-1]), model.initial_state(), "LSODA", times, rtol=1e-10, atol=1e-25)
    states = dict(zip(model.state_names, run.y, strict=True))
    derived = back.values(list(back.equations.derived.values()), run.t, **states)
    found = states | dict(zip(back.equations.derived, derived, strict=True))
    assert list(found) == list(expected)
    for column, values in expected.items():
        assert found[column] == pytest.approx(np.array(values), rel=1e-6, abs=1e-14), column
    for t, y in zip(run.t, run.y.T, strict=True):
        assert np.array(rates(t, y)) == pytest.approx(np.array(model.vector_field(y, t)), rel=1e-9, abs=1e-14)
        own = model._with(_time=t).derived(tuple(y))
        at = list(run.t).index(t)
        assert [found[key][at] for key in own] == pytest.approx(np.array([*own.values()]), rel=1e-9)

    assert back.parameters == model.parameters
    assert back.kinks == dict(model.switches)
    assert [one.range for _, one in back.equations.parameters.values()] == [
        one.range for one in model.declared.values()
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_roles_of_a_catalogue_model_are_found_without_its_comments(name, read):
    model = CATALOGUE[name]()
    back = read(re.sub("# stoichjax:.*", "", as_script(model, model.initial_state())))

    def roles(states):
        """Only noise takes the patchy chemostat's u_A and u_R below zero, so no rate shows that they are signed."""
        return [
            (one.name, one.population, one.pool_of, one.quota_of, one.signed and one.name not in ("u_A", "u_R"))
            for one in states
        ]

    assert roles(back.states.values()) == roles(model.states)
