"""Write files so that a failure leaves the earlier one whole."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from stoichjax.core.errors import StoichjaxError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Refuse, before any work is done, a path that cannot be written or that is one of the `inputs`."""
    path = Path(path)
    if path.is_dir():
        raise StoichjaxError(f"Cannot write {path}: it is a folder. Name a file.")
    if not path.parent.is_dir():
        raise StoichjaxError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise StoichjaxError(f"Cannot write {path}: the folder is read-only.")
    if path.exists() and any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise StoichjaxError(f"Will not write over {path}, which is an input. Choose another name.")
    return path


@contextlib.contextmanager
def replacing(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """A scratch path with the same suffix, which takes the place of `path` once the block ends well."""
    path = check_output(path, inputs)
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise StoichjaxError(f"Cannot write {path}: {error.strerror or error}. An earlier file is untouched.") from None
    finally:
        scratch.unlink(missing_ok=True)
