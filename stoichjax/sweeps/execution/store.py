"""The folder of finished chunks from which an interrupted sweep or scan resumes."""

import contextlib
import hashlib
import json
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from stoichjax import __version__
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.moments import at_ordinary_time, period_of
from stoichjax.results.files import replacing
from stoichjax.sweeps.grid import SweepGrid
from stoichjax.sweeps.plan import ChunkArrays, SweepPlan

FORMAT_VERSION = 2
_MANIFEST = "settings.json"
_VERSIONS = ("format_version", "stoichjax version")
_OURS = re.compile(r"settings\.json|\d+-\d+\.npz|\.[0-9a-f]{12}\.partial\.(npz|json)")


def identity(grid: SweepGrid, plan: SweepPlan) -> dict[str, object]:
    """All that a chunk of a sweep depends on."""
    # A solver counts with its options. The default is None, which is also how a store that names none is read.
    solver = None if plan.model.stepper is None else _without_addresses(repr(plan.model.stepper))
    return identity_of_grid(grid) | plan.settings | {"solver": solver}


def identity_of_grid(grid: SweepGrid) -> dict[str, object]:
    """The model and the cells. The equations count as traced, so a changed helper or constant is seen too."""
    model = grid.model
    traced = jax.make_jaxpr(lambda m, y: (m.vector_field(y), m.domain(tuple(y)), m.region(tuple(y))))(
        at_ordinary_time(model), grid.initial
    )
    equations = _without_addresses(str(traced.jaxpr)) + repr(model.states)
    if model.depends_on_time:
        equations += f"period {period_of(model)}"
    return {
        "format_version": FORMAT_VERSION,
        "stoichjax version": __version__,
        "equations": _digest(equations.encode(), *(np.asarray(value).tobytes() for value in traced.consts)),
        "parameters": {name: float(value) for name, value in model.parameters.items() if name not in grid.axes},
        "smoothing": str(model.smoothing),
        "initial state": grid.initial.tolist(),
        "axes": [grid.scattered, *([name, _digest(values.tobytes())] for name, values in grid.axes.items())],
    }


def _without_addresses(text: str) -> str:
    """The addresses of functions in memory differ from run to run."""
    return re.sub(r"0x[0-9a-f]+", "", text)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


class ChunkStore:
    """The chunks beside an output file. `chunk`, the cells in each, is that of the run which began the store.

    A chunk is known by the number of its pass, and by the place of its first cell among the cells of that pass.
    """

    def __init__(self, out: Path, settings: Mapping[str, object], chunk: int) -> None:
        self.folder = out.with_name(f"{out.name}.chunks")
        try:
            self.folder.mkdir(exist_ok=True)
            names = {path.name for path in self.folder.iterdir() if not path.name.startswith(".")}
        except OSError as error:
            raise StoichjaxError(f"Cannot keep chunks in {self.folder}: {error.strerror}.") from None
        # Settings without a chunk are left by a run that stopped at once, and guard nothing.
        self.chunk = self._begin(settings, chunk) if names <= {_MANIFEST} else self._resume(settings)

    def _begin(self, settings: Mapping[str, object], chunk: int) -> int:
        with replacing(self.folder / _MANIFEST) as scratch:
            scratch.write_text(json.dumps({**settings, "chunk": chunk}, indent=1), encoding="utf-8")
        return chunk

    def _resume(self, settings: Mapping[str, object]) -> int:
        remedy = "Repeat the command that began it, choose another output name, or delete that folder."
        try:
            stored = json.loads((self.folder / _MANIFEST).read_text(encoding="utf-8"))
            chunk = int(stored["chunk"])
        except (OSError, ValueError, KeyError, TypeError):
            raise StoichjaxError(f"{self.folder} holds files of unknown settings. {remedy}") from None
        # Another version traces and describes even the same model differently, so nothing else can be compared.
        if other := [name for name in _VERSIONS if stored.get(name) != settings[name]]:
            raise StoichjaxError(
                f"{self.folder} holds unfinished work by another version of stoichjax ({', '.join(other)}). "
                "Finish it with that version, choose another output name, or delete that folder."
            )
        if changed := [name for name, value in settings.items() if stored.get(name) != value]:
            raise StoichjaxError(
                f"{self.folder} holds unfinished work with other settings ({', '.join(changed)}). {remedy}"
            )
        return chunk

    def read(self, number: int, first: int) -> ChunkArrays | None:
        """A stored chunk, or None if it is missing or fails its checksum, and so must be computed."""
        try:
            with (
                (self.folder / f"{number}-{first}.npz").open("rb") as file,
                np.load(file, allow_pickle=False) as stored,
            ):
                arrays = dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        return arrays if arrays.pop("format_version", None) == FORMAT_VERSION else None

    def write(self, number: int, first: int, arrays: ChunkArrays) -> None:
        try:
            with replacing(self.folder / f"{number}-{first}.npz") as scratch:
                np.savez(scratch, format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]
        except StoichjaxError as error:
            raise StoichjaxError(f"{error} Finished chunks are kept: make room, and run the same again.") from None

    def remove(self) -> None:
        """Delete the chunks, the settings last, and leave any file that the sweep did not write."""
        with contextlib.suppress(OSError):
            for path in sorted(self.folder.iterdir()):
                if _OURS.fullmatch(path.name):
                    path.unlink()
            self.folder.rmdir()
