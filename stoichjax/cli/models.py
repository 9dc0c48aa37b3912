"""`stoichjax models`: list the catalogue, or show one model."""

from typing import TYPE_CHECKING, Annotated

import typer

from stoichjax.cli.options import Json
from stoichjax.cli.output import print_json

if TYPE_CHECKING:
    from stoichjax.core.model import Model
    from stoichjax.models.overview import ModelOverview


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A catalogue name, or file.py:ClassName.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the catalogue, or show a model's states, parameters and switches."""
    from stoichjax.models.catalogue import CATALOGUE, model
    from stoichjax.models.overview import overview, summary
    from stoichjax.results.text import table

    if name is not None:
        chosen = model(name)
        if as_json:
            print_json(overview(chosen))
        else:
            print(_page(chosen, overview(chosen)))
    elif as_json:
        print_json({"models": [overview(cls()) for cls in CATALOGUE.values()]})
    else:
        rows = ([key, " ".join(state.name for state in cls.states), summary(cls)] for key, cls in CATALOGUE.items())
        print(table(["model", "states", "summary"], rows))
        print("\n`stoichjax models MODEL` shows one in full.")


def _page(model: "Model", about: "ModelOverview") -> str:
    from stoichjax.results.text import table

    def marked(value: float, ours: bool) -> str:
        return f"{value:.6g} *" if ours else f"{value:.6g}"

    def lines(**parts: str) -> str:
        return "\n".join(f"{label.replace('_', ' ')}: {text}" for label, text in parts.items() if text)

    states = [
        [name, marked(s["initial"], s["ours"]), s["unit"], s["role"], s["meaning"]]
        for name, s in about["states"].items()
    ]
    parameters = [
        [name, marked(p["default"], p["ours"]), p["unit"], model.declared[name].range_text, p["meaning"]]
        for name, p in about["parameters"].items()
    ]
    switches = [
        [name, " | ".join(switch["sides"]) + (f" (held on {switch['held']})" if switch["held"] else "")]
        for name, switch in about["switches"].items()
    ]
    ours = any(s["ours"] for s in about["states"].values()) or any(p["ours"] for p in about["parameters"].values())
    blocks = [
        ": ".join(filter(None, [about["name"], about["summary"]])),
        lines(Source=about["source"], Time_unit=about["time_unit"] or "arbitrary"),
        table(["state", "start", "unit", "role", "meaning"], states),
        table(["parameter", "default", "unit", "range", "meaning"], parameters),
        table(["switch", "sides"], switches) if switches else "No switches.",
        lines(
            Derived=", ".join(about["derived"]),
            Every_equilibrium_has=", ".join(f"{name} >= 0" for name in about["region"]),
            A_start_needs=", ".join(f"{name} >= 0" for name in about["domain"]),
        ),
        "* Our choice: the source gives no value that we could obtain." if ours else "",
    ]
    return "\n\n".join(filter(None, blocks))
