"""The folder in which commands keep traced and compiled programs, so that a repeated command makes neither again.

JAX stores the compiled ones, but writes an entry in place and never replaces one, so an entry that a kill or a full
disk cut short would fail for ever. Its own limit on the size takes a lock for every read. So each command first tidies
the folder.
"""

import contextlib
import os
import re
import zlib
from pathlib import Path

from stoichjax.core.errors import StoichjaxError
from stoichjax.core.ranges import parse_number
from stoichjax.core.setup import PROGRAM_FOLDER

# JAX keeps only programs that took a second to compile, but a command compiles many smaller ones, which add up.
_LEAST_COMPILE_SECONDS = 0.05
# Room for some hundreds of models and studies.
_DEFAULT_MEGABYTES = "500"
# Nothing else in the folder is ever removed, since it may be a user's own.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
# Entries that have not changed since this file was touched are known to be whole.
_CHECKED = ".checked"
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"


def keep_compiled_code(*, own_process: bool) -> None:
    """Point JAX at the folder, unless STOICHJAX_CACHE is empty or JAX has been given another.

    Traced programs are kept only by a command that has its `own_process`, in which nothing has changed the package.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    if not (folder := os.environ.get("STOICHJAX_CACHE", str(home / "stoichjax"))):
        return
    megabytes = parse_number(os.environ.get("STOICHJAX_CACHE_MB") or _DEFAULT_MEGABYTES, "STOICHJAX_CACHE_MB")
    if not megabytes > 0:
        raise StoichjaxError("STOICHJAX_CACHE_MB must be positive. To keep nothing, leave STOICHJAX_CACHE empty.")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(_LEAST_COMPILE_SECONDS))
    if os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder) == folder:
        # The folder may be missing or read-only, or another command may be tidying it. None of that stops this one.
        with contextlib.suppress(OSError):
            tidy(Path(folder), megabytes * 1e6)
        if own_process:
            os.environ[PROGRAM_FOLDER] = folder
            # diffrax checks its arguments by a call back into Python, and no program that has one can be kept. The
            # commands have made those checks already.
            os.environ.setdefault("EQX_ON_ERROR", "nan")


def tidy(folder: Path, most_bytes: float) -> None:
    """Remove the damaged entries, and those used longest ago until the rest fit into `most_bytes`."""
    marker = folder / _CHECKED
    checked = marker.stat().st_mtime_ns if marker.exists() else 0
    marker.touch()
    try:
        entries = {path: path.stat() for path in folder.iterdir() if _ENTRY.fullmatch(path.name)}
        room = most_bytes
        for path, status in sorted(entries.items(), key=lambda item: -max(item[1].st_atime, item[1].st_mtime)):
            changed = max(status.st_mtime_ns, status.st_ctime_ns) >= checked
            if status.st_size > room or (changed and not _is_whole(path.read_bytes())):
                path.unlink(missing_ok=True)
            else:
                room -= status.st_size
    except BaseException:
        marker.unlink(missing_ok=True)
        raise


def _is_whole(entry: bytes) -> bool:
    """An entry is one compressed stream: Zstandard where Python has that, and otherwise zlib."""
    try:
        if entry.startswith(_ZSTANDARD_MAGIC):
            _unpack_zstandard(entry)
        else:
            zlib.decompress(entry)
    except ImportError:
        # Another environment wrote it, and may still read it.
        return True
    except Exception:  # Each library has its own class of errors.
        return False
    return True


def _unpack_zstandard(entry: bytes) -> None:
    try:
        from compression.zstd import decompress
    except ImportError:
        from zstandard import decompress
    decompress(entry)
