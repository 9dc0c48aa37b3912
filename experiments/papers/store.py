"""Expensive results, kept as files so that a figure can be redrawn without computing it again."""

import dataclasses
import hashlib
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import stoichjax as sj

UNSETTLED = ("unresolved", "failed")


@dataclasses.dataclass
class Store:
    """`notes` gathers what the results that were handed out say is unfinished."""

    folder: Path
    recompute: bool = False
    notes: list[str] = dataclasses.field(default_factory=list)
    _fresh: dict[Path, Any] = dataclasses.field(default_factory=dict)

    def get(self, verb: Callable[..., Any], model: sj.Model, *arguments: Any, **options: Any) -> Any:
        """`verb(model, *arguments, **options)`, from its file if the same call has been made before."""
        call = [sj.__version__, model.parameters, model.branch, model.smoothing, arguments, options]
        text = json.dumps(call, default=lambda value: np.asarray(value).tolist())
        path = self.folder / f"{model.name}-{verb.__name__}-{hashlib.sha256(text.encode()).hexdigest()[:12]}.nc"
        if path not in self._fresh:
            if self.recompute or not path.exists():
                self.folder.mkdir(parents=True, exist_ok=True)
                # A result carries its warnings, so that a reloaded one is reported just like a new one.
                with warnings.catch_warnings(action="ignore", category=sj.StoichjaxWarning):
                    sj.save(verb(model, *arguments, **options), path)
            self._fresh[path] = sj.load(path)
        result = self._fresh[path]
        held = "".join(f" held on {side}" for side in model.branch.values())
        self.notes += [f"{model.name}{held}: {note}" for note in _gaps(result)]
        return result


def _gaps(result: object) -> list[str]:
    if not isinstance(result, xr.Dataset):
        return list(getattr(result, "notes", ()))
    kinds = attractor_names(result)
    counts = {kind: np.count_nonzero(kinds == kind) for kind in UNSETTLED}
    return [f"{count} of {kinds.size} cells of a sweep are {kind}." for kind, count in counts.items() if count]


def attractor_names(sweep: xr.Dataset) -> np.ndarray:
    """The kind of attractor in each cell of a sweep, as a word."""
    kinds = sweep["attractor"]
    words = dict(zip(kinds.attrs["flag_values"], kinds.attrs["flag_meanings"].split(), strict=True))
    return np.vectorize(words.get, otypes=[object])(kinds.values)
