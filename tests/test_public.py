"""The public interface. Programs depend on it, so it may grow but not shrink. interface.py says how it is recorded."""

import pkgutil

import pytest

import interface
import stoichjax as sj
from stoichjax.cli.main import COMMANDS

RECORDED = interface.read_record()
pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")


def slow_if(condition, name):
    return pytest.param(name, marks=[pytest.mark.slow] if condition else [])


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    return interface.Commands(tmp_path_factory.mktemp("commands"))


@pytest.mark.parametrize("name", [slow_if(name == "tracked", name) for name in interface.PARTS])
def test_python_keeps_what_was_released(name):
    assert interface.losses(RECORDED.get(name, {}), interface.PARTS[name]()) == []


@pytest.mark.parametrize("name", [slow_if(example.compiles, name) for name, example in interface.EXAMPLES.items()])
def test_a_command_keeps_what_was_released(name, commands):
    assert interface.losses(RECORDED.get(f"stoichjax {name}", {}), commands.describe(name)) == []


def test_every_recorded_part_is_checked():
    assert set(RECORDED) <= {*interface.PARTS, *(f"stoichjax {name}" for name in interface.EXAMPLES)}


def test_every_command_with_json_has_an_example():
    assert {example.line.split()[0] for example in interface.EXAMPLES.values()} == set(COMMANDS) - {"demo"}


@pytest.mark.parametrize(
    ("before", "after", "loss"),
    [
        ("f(a, b=)", "f(a=, b=, c=, *, d=, **more)", None),
        ("f(a, *, b=, c=)", "f(a, c=, *, b=)", None),
        ("f(a, /)", "f(b, /)", None),
        ("period", "length", "period is gone"),
        ("/mean[b state]", "/mean[state b]", "is gone"),
        ("f()", "f", "between an attribute and a method"),
        ("f(a, *, b=)", "f(a)", "lost b"),
        ("f(a)", "f(a, /)", "lost a"),
        ("f(a, **options)", "f(a)", "lost its ** arguments"),
        ("f(a, b)", "f(b, a)", "by position"),
        ("f(a, b=)", "f(a, c=, b=)", "by position"),
        ("f(a, b=)", "f(a, *, b=)", "by position"),
        ("f(a, *rest)", "f(a, b=, *rest)", "by position"),
        ("f(a, b=)", "f(a, b)", "requires b"),
        ("f(a)", "f(a, *, b)", "requires b"),
        ("fit(ARGUMENT, /, *, --seed=)", "fit(ARGUMENT, ARGUMENT, /, *, --seed=)", "requires argument 2"),
        ("fit(ARGUMENT, /, *, --seed=)", "fit(ARGUMENT, /, *, --random=)", "lost --seed"),
    ],
)
def test_the_check_allows_growth_and_refuses_loss(before, after, loss):
    found = interface.losses({"object": [before]}, {"object": [after, "added"], "another": ["added"]})
    assert any(loss in sentence for sentence in found) if loss else found == []


def test_the_check_notices_damage_to_a_real_result(monkeypatch):
    diagram = sj.load(interface.SAMPLES / "v1" / "diagram.nc")
    document = diagram.to_dict()
    for point in document["points"]:
        del point["criticality"]
    tree = diagram.to_xarray()
    del tree["points"]["value"]
    monkeypatch.setattr(type(diagram), "to_dict", lambda self: document)
    monkeypatch.setattr(type(diagram), "to_xarray", lambda self, engine="": tree)
    monkeypatch.setattr(type(diagram), "save", lambda self, file: None)
    monkeypatch.setattr(type(diagram.intervals[0]), "__dir__", lambda self: ["lower", "upper", "attractors"])
    assert set(interface.losses(RECORDED["saved diagram"], interface.describe_result(diagram, "diagram"))) >= {
        "diagram: save lost path",
        "diagram.intervals[]: bistable is gone",
        "diagram.to_dict(): .points[].criticality is gone",
        "diagram.to_xarray(): /points/value[item] is gone",
    }


@pytest.mark.parametrize("package", [sj, sj.plot], ids=["stoichjax", "plot"])
def test_no_module_shares_the_name_of_a_public_function(package):
    """Importing a module makes it an attribute of its package, where it would take the function's place."""
    modules = {module.name for module in pkgutil.iter_modules(package.__path__)}
    assert modules & set(package.__all__) <= {"models", "plot"}


@pytest.mark.parametrize("package", [sj, sj.plot], ids=["stoichjax", "plot"])
def test_a_package_offers_its_public_names_and_no_others(package):
    """`dir` gives what an editor completes. `vars` holds what can be reached, whatever `dir` says."""
    released = interface.by_name(RECORDED["functions"]["sj" + package.__name__.removeprefix("stoichjax")])
    modules = {module.name for module in pkgutil.iter_modules(package.__path__)}
    assert set(released) <= set(dir(package))
    assert (modules - {"models", "plot"}).isdisjoint(dir(package))
    assert {name for name in vars(package) if not name.startswith("_")} <= {*package.__all__, *modules}
