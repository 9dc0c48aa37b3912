"""`stoichjax demo`: from a table of jars to a report."""

import shutil
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stoichjax.cli.output import Output, save_figure
from stoichjax.cli.report import with_command
from stoichjax.core.errors import StoichjaxError, StoichjaxWarning

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from stoichjax.inference.fit_result import Fit

_FILES = ("aquatron.csv", "aquatron.toml", "aquatron_truth.json")
_TITLE = "Simulated jars of algae and Daphnia"


def example_folder() -> Path:
    """The example data: inside an installed package, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    return package / "data" if (package / "data").is_dir() else package.parent / "data"


def command(out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where results go.")] = Path("output")) -> None:
    """Run the main job on simulated jars: a fit, an attractor map, and a report with the tipping points."""
    import numpy as np

    import stoichjax as sj
    from stoichjax.core.placement import Threads

    try:
        out.mkdir(parents=True, exist_ok=True)
        for name in _FILES:
            if not (out / name).exists():
                shutil.copyfile(example_folder() / name, out / name)
    except OSError as error:
        raise StoichjaxError(f"Cannot write to the folder {out}: {error.strerror}.") from None
    page = out / "report.html"
    of_fit, of_thresholds = (Output(out / f"{name}.nc", out / f"{name}.png", False) for name in ("fit", "thresholds"))

    print("1. Fit b, beta and N_T to simulated jars of algae and Daphnia at three light levels\n", flush=True)
    fit = sj.fit(sj.Study.from_toml(example_folder() / "aquatron.toml"))
    of_fit.deliver(fit)

    print(
        "\n2. Map the fitted model's attractors over growth (b) and total phosphorus (N_T), and test it\n", flush=True
    )
    grid = {"b": np.linspace(0.02, 2, 96), "N_T": np.linspace(0.002, 0.08, 96)}
    # Both jobs spend most of their time compiling, which leaves a core free for the other.
    with Threads(1) as pool:
        mapping = pool.submit(sj.sweep, next(iter(fit.models.values())), grid, progress=False)
        # The printed results and the page give each warning in its place. The next experiment is for a parameter, since
        # one for a tipping point takes much longer to compile.
        with warnings.catch_warnings(action="ignore", category=StoichjaxWarning):
            report = sj.report(fit, {"b": (0, 2)}, title=_TITLE, target="beta", quick=True)
    atlas = mapping.result()
    sj.save(atlas, out / "map.nc")
    save_figure(lambda: _map_with_jars(atlas, fit), out / "map.png")
    print(f"{atlas['attractor'].size} cells, drawn in {out / 'map.png'}")

    print("\n3. Give the tipping points along b, a risk and the next experiment\n")
    flags = ["--target", "beta", "--quick", "--title", _TITLE, "--out", str(page)]
    with_command(report, ["report", str(out / "aquatron.toml"), "b=0:2", *flags]).save(page)
    if report.thresholds is not None:
        of_thresholds.deliver(report.thresholds)
    print(f"\n{report}\n\nThe results, the figures and a copy of the data are in {out}.")
    print(f"Open {page} in a browser for the whole report.")


def _map_with_jars(atlas: "xr.Dataset", fit: "Fit") -> "Axes":
    from stoichjax import plot

    ax = plot.regimes(atlas)
    jars = [[model.parameters[str(name)] for model in fit.models.values()] for name in atlas["attractor"].dims]
    ax.plot(*jars, "o", color="black", mfc="white")
    ax.set_title("Attractors of the model fitted to simulated jars (circles)", fontsize="medium")
    return ax
