"""Keep traced programs on disk, so that a repeated command need not trace its kernels again.

JAX keeps compiled code, but finds it by the traced program, and tracing a solver takes longer than a small job runs.
Here the program is found by a `fingerprint` of the function and of its arguments, and stored by `jax.export`.
"""

import contextlib
import functools
import os
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, ParamSpec, TypeVar, cast

import jax
from jax import Array, export
from jax.tree_util import PyTreeDef

from stoichjax.core.errors import StoichjaxError
from stoichjax.core.setup import PROGRAM_FOLDER
from stoichjax.numerics.fingerprint import NoFingerprint, fingerprint
from stoichjax.results.files import replacing

P = ParamSpec("P")
T = TypeVar("T")


class _Program(NamedTuple):
    """From a flat list of arrays to another."""

    exported: bytearray
    outputs: PyTreeDef


def kept(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, to be put directly under `jax.jit`. Without a folder for programs, it is called as it is.

    A stored program can be neither differentiated nor mapped, so this is only for a kernel that the host calls. All
    that the function reads must be among its arguments, in its closure, or a constant of the package.
    """

    @functools.wraps(function)
    def kernel(*args: P.args, **options: P.kwargs) -> T:
        if not (folder := os.environ.get(PROGRAM_FOLDER)):
            return function(*args, **options)
        leaves, inputs = jax.tree.flatten((args, options))
        arrays = [leaf for leaf in leaves if _is_traced(leaf)]

        def flat(*values: Array) -> T:
            given = iter(values)
            args, options = jax.tree.unflatten(inputs, [next(given) if _is_traced(leaf) else leaf for leaf in leaves])
            return function(*args, **options)

        try:
            key = fingerprint((function, inputs, [_described(leaf) for leaf in leaves], jax.default_backend()))
        except NoFingerprint:
            return flat(*arrays)
        # The entries are named and compressed as JAX's own, so one routine tidies both.
        path = Path(folder, f"traced-{key}-cache")
        if (program := _read(path) or _traced_into(path, flat, arrays)) is None:
            return flat(*arrays)
        return cast(T, jax.tree.unflatten(program.outputs, export.deserialize(program.exported).call(*arrays)))

    return kernel


def _is_traced(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _described(leaf: object) -> object:
    """All that tracing sees of an argument."""
    return ("traced", repr(_specimen(cast(Array, leaf)))) if _is_traced(leaf) else ("static", leaf)


def _specimen(array: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type)


def _read(path: Path) -> _Program | None:
    try:
        return _Program(*pickle.loads(zlib.decompress(path.read_bytes())))
    except (OSError, zlib.error):
        return None


def _traced_into(path: Path, function: Callable[..., object], arrays: list[Array]) -> _Program | None:
    """The program, or None if it cannot be stored, as when it calls back into Python."""
    outputs: list[PyTreeDef] = []

    def flat_outputs(*values: Array) -> list[Array]:
        leaves, structure = jax.tree.flatten(function(*values))
        outputs.append(structure)
        return leaves

    try:
        exported = export.export(jax.jit(flat_outputs))(*map(_specimen, arrays))
        program = _Program(exported.serialize(), outputs[0])
        entry = zlib.compress(pickle.dumps(tuple(program)))
    except Exception:  # An error of the function itself is raised again by the plain call.
        return None
    # The folder may be read-only or full.
    with contextlib.suppress(OSError, StoichjaxError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch:
            scratch.write_bytes(entry)
    return program
