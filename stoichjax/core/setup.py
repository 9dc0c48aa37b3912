"""JAX settings that importing stoichjax makes, without importing JAX or creating an array."""

import os
import re
import sys
from importlib import metadata

from stoichjax.core.errors import StoichjaxError

PROGRAM_FOLDER = "_STOICHJAX_PROGRAMS"
"""The variable of the environment through which a command tells `numerics.kept` where traced programs go."""

_OPTIONS = "--xla_backend_extra_options="
_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
# XLA compiles a loop as one kernel if it touches fewer bytes than this, which is set too high to leave one out.
_SMALL_LOOP_BYTES = 1_000_000_000
# The option is internal to XLA, and is set only before this version of jaxlib.
_JAXLIB_WITHOUT_OPTION = (0, 12)


def with_small_loops(flags: str) -> str:
    """Add the option that compiles a CPU loop as one kernel to XLA `flags`, keeping all that they hold."""
    if _SMALL_LOOPS in flags:
        return flags
    option = f"{_OPTIONS}{_SMALL_LOOPS}={_SMALL_LOOP_BYTES}"
    # XLA reads only the last copy of a flag, so the option joins the user's list.
    if _OPTIONS in flags:
        return flags.replace(_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()


def configure() -> None:
    """Turn on float64 and fast small loops, unless STOICHJAX_CONFIGURE is 0."""
    if os.environ.get("STOICHJAX_CONFIGURE") == "0":
        return
    major, minor, *_ = map(int, re.findall(r"\d+", metadata.version("jaxlib")))
    if (major, minor) < _JAXLIB_WITHOUT_OPTION:
        os.environ["XLA_FLAGS"] = with_small_loops(os.environ.get("XLA_FLAGS", ""))
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


def require_float64() -> None:
    """Refuse to compute in single precision, where no stated tolerance can be met."""
    import jax

    if not jax.config.read("jax_enable_x64"):
        raise StoichjaxError('stoichjax needs float64. Call jax.config.update("jax_enable_x64", True) first.')


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
