"""The folder of finished chunks from which an interrupted sweep resumes."""

import contextlib
import hashlib
import json
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stoichjax import __version__
from stoichjax.core.errors import StoichjaxError
from stoichjax.results.files import replacing
from stoichjax.sweeps.grid import Grid

FORMAT_VERSION = 1
_MANIFEST = "settings.json"
_OURS = re.compile(r"settings\.json|\d+-\d+\.npz|\.[0-9a-f]{12}\.partial\.(npz|json)")


def identity(grid: Grid, settings: Mapping[str, Any]) -> dict[str, Any]:
    """All that a chunk depends on. The equations count as traced, so a changed helper or constant is seen too."""
    model = grid.model
    traced = jax.make_jaxpr(lambda m, y: (m.vector_field(y), m.domain(tuple(y)), m.region(tuple(y))))(
        model, grid.initial
    )
    equations = re.sub(r"0x[0-9a-f]+", "", str(traced.jaxpr)) + repr(model.states)
    return {
        "format_version": FORMAT_VERSION,
        "stoichjax version": __version__,
        "equations": _digest(equations.encode(), *(np.asarray(value).tobytes() for value in traced.consts)),
        "parameters": {name: float(value) for name, value in model.parameters.items() if name not in grid.axes},
        "smoothing": str(model.smoothing),
        "initial state": grid.initial.tolist(),
        "axes": [grid.scattered, *([name, _digest(values.tobytes())] for name, values in grid.axes.items())],
        **settings,
    }


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


class Store:
    """The chunks beside an output file. `chunk`, the cells in each, is that of the run which began the store."""

    def __init__(self, out: Path, settings: dict[str, Any], chunk: int) -> None:
        self.folder, self.chunk = out.with_name(f"{out.name}.chunks"), chunk
        try:
            self.folder.mkdir(exist_ok=True)
            names = [path.name for path in self.folder.iterdir() if not path.name.startswith(".")]
        except OSError as error:
            raise StoichjaxError(f"Cannot keep chunks in {self.folder}: {error.strerror}.") from None
        # Settings without a chunk are left by a run that stopped at once, and guard nothing.
        if set(names) <= {_MANIFEST}:
            with replacing(self.folder / _MANIFEST) as scratch:
                scratch.write_text(json.dumps(settings | {"chunk": chunk}, indent=1), encoding="utf-8")
            return
        remedy = "Repeat the command that began it, choose another output name, or delete that folder."
        try:
            stored = json.loads((self.folder / _MANIFEST).read_text(encoding="utf-8"))
            self.chunk = int(stored["chunk"])
        except (OSError, ValueError, KeyError, TypeError):
            raise StoichjaxError(f"{self.folder} holds files of unknown settings. {remedy}") from None
        if changed := [name for name, value in settings.items() if stored.get(name) != value]:
            raise StoichjaxError(
                f"{self.folder} holds an unfinished sweep with other settings ({', '.join(changed)}). {remedy}"
            )

    def read(self, stage: int, first: int) -> dict[str, np.ndarray] | None:
        """A stored chunk, or None if it is missing or fails its checksum, and so must be computed."""
        try:
            with (self.folder / f"{stage}-{first}.npz").open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        return arrays if arrays.pop("format_version", None) == FORMAT_VERSION else None

    def write(self, stage: int, first: int, arrays: Mapping[str, Any]) -> None:
        try:
            with replacing(self.folder / f"{stage}-{first}.npz") as scratch:
                np.savez(scratch, format_version=FORMAT_VERSION, **arrays)
        except StoichjaxError as error:
            raise StoichjaxError(f"{error} Finished chunks are kept: make room, and run the same again.") from None

    def remove(self) -> None:
        """Delete the chunks, the settings last, and leave any file that the sweep did not write."""
        with contextlib.suppress(OSError):
            for path in sorted(self.folder.iterdir()):
                if _OURS.fullmatch(path.name):
                    path.unlink()
            self.folder.rmdir()
