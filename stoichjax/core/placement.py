"""Where serial work runs: on the CPU, with one thread for linear algebra.

Fits, NUTS, single runs and continuation are long loops over a few numbers. On a GPU every turn of such a loop returns
to the host, and JAX would send them there as soon as it finds a card. So they stay on the CPU, unless the caller has
asked for a device with `jax.default_device`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` `on_cpu`, with single-threaded BLAS. On small matrices more threads only spin."""

    @functools.wraps(function)
    def placed(*args: P.args, **options: P.kwargs) -> T:
        with on_cpu(), _blas().limit(limits=1, user_api="blas"):
            return function(*args, **options)

    return placed


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Make the CPU the default device of this thread, unless one has been asked for."""
    with jax.default_device(jax.default_device.value or _cpu_beside_accelerator()):
        yield


class Threads(ThreadPoolExecutor):
    """A pool whose tasks run on the device of the thread that submits them, which JAX does not pass on by itself."""

    def submit(self, function: Callable[P, T], /, *args: P.args, **options: P.kwargs) -> Future[T]:
        device = jax.default_device.value

        def placed() -> T:
            with jax.default_device(device):
                return function(*args, **options)

        return super().submit(placed)


def _cpu_beside_accelerator() -> jax.Device | None:
    """The CPU, if JAX would choose something else."""
    # JAX traces anew for each default device, so none is set where that would change nothing.
    if jax.default_backend() == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return None


@functools.cache
def _blas() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  JAX calls SciPy's BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
