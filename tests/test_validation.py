"""The validation on generated models: each check fails on a wrong answer, and a sample of models passes."""

import dataclasses
import math
import sys

import numpy as np
import pytest

from support import ROOT

sys.path.insert(0, str(ROOT))

from experiments.validation import cases, checks, counts, product, runner
from experiments.validation.__main__ import main
from experiments.validation.checks import cycles, diagrams, equilibria, fits, invasion, runs, sweeps, units
from experiments.validation.reference import closed_forms, orbits
from experiments.validation.reference.equations import rates
from experiments.validation.reference.equilibria import equilibria_from, scattered
from experiments.validation.structure import Structure, draw_structure
from experiments.validation.verdicts import Undecided, Verdict, worst

# Monod's chemostat, without mortality. All that follows from it is known in closed form.
MU, K, SUPPLY, D = 2.0, 0.5, 4.0, 0.4
WASHOUT = MU * SUPPLY / (K + SUPPLY)
MONOD = cases.Case(
    seed=0,
    structure=Structure(),
    values={"D": D, "N_in": SUPPLY, "mu_A": MU, "m_A": 0.0, "K_AN": K, "q_AN": 1.0},
    units={"N": 1.0, "A": 1.0, "time": 1.0},
    inoculum={"N": SUPPLY, "A": 0.1},
    control="D",
    span=(0.1, 2.5),
)
GRAZED = dataclasses.replace(
    MONOD,
    structure=Structure(grazing="holling2"),
    values=MONOD.values | {"m_Z": 0.0, "c_A": 2.0, "h_A": 0.5, "e_A": 0.5},
    units=MONOD.units | {"Z": 1.0},
    inoculum={"N": SUPPLY, "A": 0.1, "Z": 0.1},
)
EMPTY = {"N": SUPPLY, "A": 0.0}


def culture(dilution):
    left = K * dilution / (MU - dilution)
    return {"N": left, "A": SUPPLY - left}


def listing():
    relaxation = culture(D)["A"] * MU * K / (K + culture(D)["N"]) ** 2
    return [
        equilibria.Listed((), EMPTY, False, np.array([WASHOUT - D, -D]), {"A": WASHOUT - D}),
        equilibria.Listed(("A",), culture(D), True, np.array([-D, -relaxation]), {}),
    ]


def diagram(washout=WASHOUT):
    def branch(present, stable, low, high):
        values = np.linspace(low, high, 9)
        states = culture(values) if present else {name: np.full(9, value) for name, value in EMPTY.items()}
        return diagrams.Branch("equilibrium", present, stable, values, states, np.full(9, np.nan))

    low, high = MONOD.span
    return diagrams.DiagramAnswer(
        [diagrams.Point("transcritical", washout, (), EMPTY, "A")],
        [branch(("A",), True, low, washout), branch((), False, low, washout), branch((), True, washout, high)],
        [
            diagrams.Interval(low, washout, [("equilibrium", ("A",))]),
            diagrams.Interval(washout, high, [("equilibrium", ())]),
        ],
    )


def at_rest(state):
    return orbits.Attractor("equilibrium", ("A",) * bool(state["A"]), state, state)


def verdict(check, answer, case=MONOD):
    return worst(finding.verdict for finding in check.judge(case, answer))


def test_the_generator_covers_the_terms_and_the_units():
    drawn = [cases.draw_case(seed) for seed in range(400)]
    assert {len(case.structure.states) for case in drawn} == {2, 3, 4, 5, 6}
    text = "".join(product.source_of(case.seed) for case in drawn[::8])
    for term in ("holling1", "holling2", "holling3", "ivlev", "monod", "haldane", "droop", "allee", "closed"):
        assert term in text
    assert "self.minimum" in text and "1 - jnp.exp(-depth)" in text and "expm1" not in text
    for name in ("A", "time"):
        factors = [case.units[name] for case in drawn]
        assert 1e-15 < min(factors) < 1e-14 and 1e11 < max(factors) < 1e12


@pytest.mark.parametrize("number", range(0, 60, 3))
def test_the_two_transcriptions_agree_through_the_units(number):
    """The model's text runs on NumPy alone here."""
    case = cases.draw_case(number * cases.MODELS_PER_STRUCTURE + 1)
    names = case.structure.states
    state = {name: value + 0.1 for name, value in case.inoculum.items()}
    space = {"jnp": np, "sj": type("sj", (), {"ratio": np.divide})}
    exec("if True:\n" + product.source_of(case.seed).split("\n\n")[-1], space)
    user = type("User", (), case.to_user(case.values) | {"minimum": lambda _, __, **sides: min(sides.values())})
    written = case.to_plain(dict(zip(names, space["rates"](user(), map(case.to_user(state).get, names)), strict=True)))
    for name, rate in zip(names, rates(case.structure, case.values, [state[name] for name in names]), strict=True):
        heads = state[name] if name in case.structure.populations else 1.0
        assert written[name] * case.units["time"] == pytest.approx(rate * heads, rel=1e-9)

    control = case.values[case.control]
    (empty,) = (one for one in equilibria_from(case, scattered(case, [control], 4))[control] if not one.present)
    assert empty.invasion == pytest.approx({x: closed_forms.invasion_of_empty_vessel(case, x) for x in empty.invasion})


def test_a_run_that_is_slightly_off_is_wrong():
    # With K = 0 and nutrient to spare, growth is exponential.
    case = dataclasses.replace(MONOD, values=MONOD.values | {"K_AN": 0.0, "mu_A": 0.5})
    algae = 1e-20 * np.exp((0.5 - D) * runs.TIMES)
    states = np.column_stack([SUPPLY - algae, algae])
    start = {"N": SUPPLY, "A": 1e-20}
    assert verdict(runs, [runs.RunAnswer(start, states)], case) is Verdict.RIGHT
    for factors in ([1, 1.001], [1.001, 1], [1, 0], [1, np.nan]):
        assert verdict(runs, [runs.RunAnswer(start, states * factors)], case) is Verdict.WRONG


def test_false_missing_repeated_and_mislabelled_equilibria_are_wrong():
    empty, living = listing()
    assert verdict(equilibria, equilibria.EquilibriaAnswer([empty, living])) is Verdict.RIGHT
    for listed in (
        [empty],
        [empty, living, living],
        [empty, living, living._replace(state=culture(1.0001 * D))],
        [empty, living._replace(stable=False)],
        [empty, living._replace(eigenvalues=1.001 * living.eigenvalues)],
    ):
        assert verdict(equilibria, equilibria.EquilibriaAnswer(listed)) is Verdict.WRONG


def test_only_a_warning_that_names_the_fault_excuses_it():
    empty, living = listing()
    for listed, code, expected in (
        ([empty], "index_theorem_fails", Verdict.WARNED),
        ([empty], "ratio_dependent_invasion", Verdict.WRONG),
        ([empty, living._replace(stable=False)], "index_theorem_fails", Verdict.WRONG),
        ([empty, living], "index_theorem_fails", Verdict.WARNED),
    ):
        assert verdict(equilibria, equilibria.EquilibriaAnswer(listed, frozenset([code]))) is expected


def test_a_wrong_invasion_rate_is_wrong_in_the_list_and_in_a_run():
    empty, living = listing()
    run = invasion.Introduction(empty, "A", 1e-50, WASHOUT - D)
    assert verdict(invasion, invasion.InvasionAnswer([empty, living], [run])) is Verdict.RIGHT
    assert verdict(invasion, invasion.InvasionAnswer([empty, living], [run._replace(slope=-D)])) is Verdict.WRONG
    off = empty._replace(invasion={"A": WASHOUT - D + 1e-4})
    assert verdict(invasion, invasion.InvasionAnswer([off, living], [run])) is Verdict.WRONG


def test_a_wrong_label_or_state_in_a_sweep_is_wrong():
    right = {D: at_rest(culture(D)), 2.0: at_rest(EMPTY)}
    assert verdict(sweeps, sweeps.SweepAnswer(right)) is Verdict.RIGHT
    assert verdict(sweeps, sweeps.SweepAnswer(right | {D: None})) is Verdict.WARNED
    for cell in (at_rest(EMPTY), at_rest(culture(1.001 * D)), right[D]._replace(kind="cycle")):
        assert verdict(sweeps, sweeps.SweepAnswer(right | {D: cell})) is Verdict.WRONG


def test_a_reference_that_cannot_decide_is_no_pass(monkeypatch):
    def undecided(*_):
        raise Undecided("no answer")

    monkeypatch.setattr(sweeps, "attractor", undecided)
    assert verdict(sweeps, sweeps.SweepAnswer({D: at_rest(culture(D))})) is Verdict.UNDECIDED


def test_false_missing_repeated_and_misplaced_parts_of_a_diagram_are_wrong():
    right = diagram()
    (point,) = right.points
    first, *others = right.branches
    assert verdict(diagrams, right) is Verdict.RIGHT
    for answer in (
        diagram(1.0001 * WASHOUT),
        right._replace(points=[]),
        right._replace(points=[point, point]),
        right._replace(points=[point, diagrams.Point("hopf", D, ("A",), culture(D), frequency=1.0)]),
        right._replace(points=[point, diagrams.Point("fold", D, ("A",), culture(D))]),
        right._replace(points=[point, diagrams.Point("branch_point", D, ("A",), culture(D))]),
        right._replace(branches=others),
        right._replace(branches=[first._replace(stable=False), *others]),
        right._replace(branches=[first._replace(maximum=culture(1.001 * first.values)), *others]),
        right._replace(intervals=[diagrams.Interval(*MONOD.span, [("equilibrium", ("A",))])]),
    ):
        assert verdict(diagrams, answer) is Verdict.WRONG


def test_false_missing_and_repeated_cycles_are_wrong():
    cycle = orbits.attractor(GRAZED, D, GRAZED.inoculum)
    named = ("cycle", ("A", "Z"))
    right = cycles.Probe(D, [named], cycle.period, [GRAZED.inoculum] * 2)
    assert verdict(cycles, cycles.CyclesAnswer([right]), GRAZED) is Verdict.RIGHT
    for probe in (
        right._replace(attractors=[]),
        right._replace(attractors=[named, named]),
        right._replace(period=1.01 * cycle.period),
        cycles.Probe(2.0, [("equilibrium", ()), named], None, [GRAZED.inoculum]),
    ):
        assert verdict(cycles, cycles.CyclesAnswer([probe]), GRAZED) is Verdict.WRONG
    assert verdict(sweeps, sweeps.SweepAnswer({D: cycle._replace(period=1.01 * cycle.period)}), GRAZED) is Verdict.WRONG


def test_answers_that_change_with_the_units_are_wrong():
    one = units.UnitsAnswer(sweeps.SweepAnswer({D: at_rest(culture(D))}), diagram())
    assert verdict(units, [one, one]) is Verdict.RIGHT
    assert verdict(units, [one, one._replace(diagram=diagram(1.0001 * WASHOUT))]) is Verdict.WRONG
    assert verdict(units, [one, one._replace(sweep=sweeps.SweepAnswer({D: at_rest(EMPTY)}))]) is Verdict.WRONG


def test_a_poor_optimum_and_false_or_open_ends_of_a_fit_are_wrong():
    """Far from its capacity the culture grows exponentially, so the fit of `mu_A` is a regression through the start."""
    values = MONOD.values | {"K_AN": 0.0, "mu_A": 0.5}
    case = dataclasses.replace(MONOD, values=values, inoculum={"N": SUPPLY, "A": 1e-9})
    logs = fits.Experiment(case).logs
    times, rise = fits.TIMES, logs - math.log(1e-9)
    slope = times @ rise / (times @ times)
    squares = np.sum((rise - slope * times) ** 2)
    half = math.sqrt(squares * math.expm1(2 * fits.DROP / len(times)) / (times @ times))
    height = -len(times) / 2 * (math.log(2 * math.pi * squares / len(times)) + 1) - logs.sum()
    mu = fits.Estimate(slope + D, slope + D - half, slope + D + half)

    def judged(mu, height=height):
        return verdict(fits, fits.FitAnswer({"mu_A": mu, "q_AN": fits.Estimate(1.0, None, None)}, height), case)

    assert judged(mu) is Verdict.RIGHT
    assert judged(mu, height + 0.1) is Verdict.WRONG
    assert judged(mu._replace(value=mu.upper), height - fits.DROP) is Verdict.WRONG
    assert judged(mu._replace(upper=mu.value + 0.9 * half)) is Verdict.WRONG
    assert judged(mu._replace(lower=None)) is Verdict.WRONG
    assert judged(mu._replace(lower=None, unresolved="lower")) is Verdict.WARNED
    assert judged(mu._replace(lower=None, unresolved="upper")) is Verdict.WRONG


def test_an_error_is_unresolved(monkeypatch):
    monkeypatch.setattr(runs, "ask", lambda case: product.call(math.log, 0))
    assert [one.verdict for one in checks.findings("runs", MONOD)] == [Verdict.WARNED]


def test_a_check_that_overruns_is_unresolved_and_a_run_resumes(tmp_path):
    path = tmp_path / "results.jsonl"
    (line,) = runner.run({0: ["runs"]}, path, jobs=1, limit=1e-3)
    assert line["checks"]["runs"]["findings"] == ["no answer within 0.001 CPU s"]
    path.write_text(path.read_text() + '{"seed": 1, "str')
    assert [line["seed"] for line in runner.run({0: ["runs"], 1: ["runs"]}, path, jobs=1, limit=1e-3)] == [1]
    assert "| `runs` | 2 | 0 | 2 | 0 | 0 |" in counts.table(list(runner.read_lines(path).values()))


@pytest.mark.slow
def test_a_sample_of_models_is_right(tmp_path):
    """Algae under light, with an Ivlev grazer, in two sets of parameters and units."""
    assert draw_structure(0).grazing == "ivlev"
    path = tmp_path / "results.jsonl"
    assert main(["--models", "2", "--limit", "900", "--out", str(path)]) == 0
    lines = runner.read_lines(path).values()
    assert [counts.verdict_of(line) for line in lines] == [Verdict.RIGHT] * 2, "\n".join(map(counts.describe, lines))


@pytest.mark.slow
def test_equilibria_are_found_in_a_jar_whose_two_nutrients_are_scarce():
    assert checks.findings("equilibria", cases.draw_case(34)) == []


@pytest.mark.slow
def test_a_hopf_point_on_a_vertical_branch_is_not_called_a_branch_point():
    """The grazer's intake has saturated to rounding there, so the frequency is about 1e-8 of the other rates."""
    case = cases.draw_case(2)
    answer = diagrams.ask(case)
    assert answer.codes == {"point_unclassified"}
    assert verdict(diagrams, answer, case) is Verdict.WARNED


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "check"),
    [
        pytest.param(200056, "diagrams", id="a step from a kink leaps a pole"),
        pytest.param(300099, "diagrams", id="a fold and a Hopf point within one step"),
        pytest.param(300116, "diagrams", id="a saddle branch ends on a line of equilibria"),
        pytest.param(300143, "diagrams", id="two points lie closer than the tolerance"),
        pytest.param(200007, "fits", id="only a profile finds the optimum"),
        pytest.param(400092, "fits", id="a narrow peak lies at the edge of a plateau"),
        pytest.param(500044, "fits", id="a profile ends at a cliff, far from an estimate that ran off"),
        pytest.param(200052, "fits", id="one search in twelve finds the optimum"),
    ],
)
def test_a_model_that_once_failed_is_right(seed, check):
    assert checks.findings(check, cases.draw_case(seed)) == []


@pytest.mark.slow
def test_a_limitation_on_weak_evidence_keeps_the_end_that_the_data_set():
    """SciPy's profile of this quota levels off 3.3 below its top on the way down, and falls without end upwards."""
    case = cases.draw_case(300144)
    answer = fits.ask(case)
    quota = answer.estimates["q_AN"]
    assert quota.lower is None and quota.upper > quota.value and "unproven_limitation" in answer.codes
    assert verdict(fits, answer, case) is Verdict.WARNED
