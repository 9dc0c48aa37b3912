"""How the files import each other, and what a type checker and `--help` see of them.

The layers are a contract in pyproject.toml, which `lint-imports` checks. Its check for circles is of whole packages,
so the one of single files is here.
"""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import grimp
import pytest

import stoichjax as sj
from support import ROOT

LAZY = pytest.mark.parametrize("package", [sj, sj.plot], ids=["stoichjax", "plot"])


def circle(imports):
    """Some files that import each other in a circle, or none."""
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


@pytest.fixture(scope="module")
def graph():
    """Every import, also those inside functions and under TYPE_CHECKING."""
    return grimp.build_graph("stoichjax", cache_dir=None)


def test_no_files_import_each_other_in_a_circle(graph):
    assert circle({"a": {"b"}, "b": {"c"}, "c": {"a"}}) == ["a", "b", "c", "a"]
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    del imports["stoichjax"]  # It loads each name on first use, and the next test keeps the layers from using that.
    assert circle(imports) == []


def test_only_commands_use_the_public_names(graph):
    """Through them a file could reach a higher layer unseen."""
    lines = {
        detail["line_contents"]
        for importer in graph.find_modules_that_directly_import("stoichjax")
        for detail in graph.get_import_details(importer=importer, imported="stoichjax")
        if not importer.startswith("stoichjax.cli.")
    }
    assert lines <= {"from stoichjax import __version__"}


def test_help_imports_no_jax():
    script = """
import sys
from stoichjax.cli.main import COMMANDS, main
for arguments in ([], *([name] for name in COMMANDS)):
    try:
        main([*arguments, "--help"])
    except SystemExit as exit:
        assert not exit.code
print("Imported:", *{"jax", "matplotlib", "numpy", "pandas", "scipy"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "Usage: stoichjax fit" in done.stdout
    assert done.stdout.splitlines()[-1] == "Imported:"


@LAZY
def test_a_type_checker_is_shown_the_objects_that_load(package):
    source = ast.parse(Path(package.__file__).read_text())
    (block,) = (node for node in source.body if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test))
    (listed,) = (node.value for node in source.body if ast.unparse(node).startswith("__all__ ="))
    shown = {}
    exec(compile(ast.Module(block.body, []), package.__file__, "exec"), {}, shown)
    assert shown == {name: getattr(package, name) for name in ast.literal_eval(listed)}
    assert (ROOT / "stoichjax" / "py.typed").exists()


@pytest.mark.slow
def test_mypy_sees_signatures_and_refuses_misspelt_names(tmp_path):
    packages = {"sj": sj, "sj.plot": sj.plot, "sj.models": sj.models}
    names = [f"{prefix}.{name}" for prefix, package in packages.items() for name in package.__all__]
    names = [name for name in names if name not in packages]
    mistakes = {
        "sj.fitt": "attr-defined",
        "sj.plot.diagramm": "attr-defined",
        "sj.models.Linn": "attr-defined",
        "sj.models.Lin(bb=2.0)": "call-arg",
        "sj.equilibria(sj.models.Lin(b=2.0), rejectd=True)": "call-arg",
        "sj.equilibria('lin')": "arg-type",
        "sj.plot.run(sj.equilibria(sj.model('lin')))": "arg-type",
    }
    lines = ["import stoichjax as sj", *(f"reveal_type({name})" for name in names), *mistakes]
    (script := tmp_path / "script.py").write_text("\n".join(lines))
    # As for an installed package, only the script's own errors are shown.
    options = ["--follow-imports=silent", "--no-implicit-reexport", "--cache-dir", ROOT / ".mypy_cache" / "script"]
    done = subprocess.run([sys.executable, "-m", "mypy", *options, script], cwd=ROOT, capture_output=True, text=True)
    said = dict.fromkeys(lines, "")
    for line in done.stdout.splitlines():
        if "script.py:" in line:
            number, message = line.partition("script.py:")[2].split(":", 1)
            said[lines[int(number) - 1]] += message
    assert [name for name in names if "def (" not in said[f"reveal_type({name})"]] == [], done.stdout + done.stderr
    assert "seed: int" in said["reveal_type(sj.fit)"]
    assert {line for line, message in said.items() if "error:" in message} == set(mistakes)
    assert [line for line, code in mistakes.items() if f"[{code}]" not in said[line]] == []
