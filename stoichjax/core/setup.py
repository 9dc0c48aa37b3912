"""JAX settings that importing stoichjax makes, without importing JAX or creating an array."""

import functools
import os
import re
import sys
from collections.abc import Callable
from importlib import metadata
from typing import Any, ParamSpec, TypeVar

from stoichjax.core.errors import StoichjaxError

P = ParamSpec("P")
T = TypeVar("T")

_OPTIONS = "--xla_backend_extra_options="
_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold"


def with_small_loops(flags: str) -> str:
    """Add the option that compiles a CPU loop as one kernel to XLA `flags`, keeping all that they hold."""
    if _SMALL_LOOPS in flags:
        return flags
    option = f"{_OPTIONS}{_SMALL_LOOPS}=1000000000"
    # XLA reads only the last copy of a flag, so the option joins the user's list.
    if _OPTIONS in flags:
        return flags.replace(_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()


def configure() -> None:
    """Turn on float64 and fast small loops, unless STOICHJAX_CONFIGURE is 0."""
    if os.environ.get("STOICHJAX_CONFIGURE") == "0":
        return
    if tuple(int(part) for part in re.findall(r"\d+", metadata.version("jaxlib"))[:2]) < (0, 12):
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


def one_blas_thread(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with single-threaded BLAS. On small matrices more threads only spin, worst on a busy machine."""

    @functools.wraps(function)
    def limited(*args: P.args, **options: P.kwargs) -> T:
        with _blas().limit(limits=1, user_api="blas"):
            return function(*args, **options)

    return limited


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
