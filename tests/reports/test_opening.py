"""The opening says no more than the results support. Each test spoils one thing in a saved report."""

import dataclasses

import numpy as np
import pytest

import stoichjax as sj
from stoichjax.reports.wording import chance, listed, with_interval
from stoichjax.results.notes import Note
from support import SAMPLES


@pytest.fixture(scope="module")
def report():
    """It has a Hopf point near b = 0.0694. Here the model is made to beat both baselines in every measurement."""
    return scored(sj.load(SAMPLES / "v2" / "report.nc"), noise_only=-2, autoregression=-1)


def changed(report, part, **fields):
    return dataclasses.replace(report, **{part: dataclasses.replace(getattr(report, part), **fields)})


def scored(report, **leads):
    """A lead of None is one that changes its sign from one measurement to the next."""
    rows = [
        dataclasses.replace(one, **{name: one.model + (lead or (-1) ** i) for name, lead in leads.items()})
        for i, one in enumerate(report.validation._scored)
    ]
    return changed(report, "validation", _scored=tuple(rows))


def with_threshold(report, **fields):
    return changed(report, "thresholds", thresholds=(dataclasses.replace(report.thresholds.thresholds[0], **fields),))


def answer(report):
    return " ".join(report.to_dict()["answer"])


def test_a_sound_result_is_answered(report):
    assert report.trust == "checked"
    assert "As b rises past 0.0694 (95% interval 0.0686 to 0.0701), a cycle of x and y gives way" in answer(report)


@pytest.mark.parametrize(
    ("leads", "trust"),
    [
        ({"noise_only": 1}, "unreliable"),
        ({"autoregression": 1}, "misfit"),
        ({"noise_only": None}, "untested"),
        ({"autoregression": None}, "care"),
    ],
)
def test_trust_follows_the_baselines(report, leads, trust):
    assert scored(report, **leads).trust == trust


def test_trouble_of_a_solver_is_not_held_against_the_model(report):
    beaten = scored(report, noise_only=1)
    troubled = changed(beaten, "validation", notes=(Note("refit_missed_optimum", ""),))
    assert troubled.trust == "untested"
    assert "worse" not in str(troubled)


@pytest.mark.parametrize(
    ("code", "trust"),
    [
        ("rival_optimum", "cannot_tell"),
        ("negative_amount", "unreliable"),
        ("residual_streaks", "misfit"),
        ("a_code_of_the_future", "care"),
    ],
)
def test_each_warning_of_the_fit_lowers_it(report, code, trust):
    warned = changed(report, "fit", warnings=(Note(code, "Beware."),))
    assert warned.trust == trust
    assert any(map(str.isdigit, answer(warned))) == (trust in ("misfit", "care"))


def test_a_search_that_failed_gives_no_numbers(report):
    assert not any(map(str.isdigit, answer(changed(report, "fit", converged=False))))


def test_an_open_parameter_is_not_quoted_and_an_unresolved_one_is_not_blamed_on_the_data(report):
    def left_open(**fields):
        estimate = report.fit.parameters["d"]._replace(identified=False, **fields)
        return changed(report, "fit", parameters=report.fit.parameters | {"d": estimate})

    assert "d = " in answer(report)
    assert "d = " not in answer(left_open())
    assert "may rest on d" in answer(left_open())
    assert "The data do not determine d" in left_open().to_dict()["reasons"][0]
    assert "computation could not tell" in left_open(unresolved="upper").to_dict()["reasons"][0]


def test_a_tipping_point_is_given_as_firmly_as_it_is_known(report):
    assert "0.0694" not in answer(with_threshold(report, undetermined=("d",)))
    assert "probability of 40%" in answer(with_threshold(report, probability=0.4))
    fixed = answer(with_threshold(report, values=np.full(400, 0.0694)))
    assert "no finding of these data" in fixed
    assert "0.0686" not in fixed


def test_no_point_found_is_not_no_change(report):
    unlocated = answer(changed(report, "thresholds", thresholds=()))
    assert "changes from a cycle of x and y to a steady state" in unlocated
    assert "failed" in answer(changed(report, "thresholds", thresholds=(), failed={"all": 400}))


def test_nothing_is_called_certain(report):
    assert report.risk.probability < 0.01
    assert f"under {np.ceil(100 * report.risk.upper):.0f}%" in answer(report)
    assert [chance(p) for p in (0, 0.004, 0.5, 0.996, 1)] == ["under 1%", "under 1%", "50%", "over 99%", "over 99%"]


def test_wording():
    assert with_interval(0.786, 0.7713, 0.7995, "1/day") == "0.786/day (95% interval 0.771 to 0.799)"
    assert with_interval(1250.2, 1249.6, 1251.4) == "1250.2 (95% interval 1249.6 to 1251.4)"
    assert [listed("abcdefghi"[:n]) for n in (1, 3, 9)] == ["a", "a, b and c", "a, b, c, d, e, f and 3 more"]
