"""Where chunks run: in threads on the local devices, or on the workers of a Dask cluster."""

import contextlib
import functools
import itertools
import pickle
import queue
import sys
import sysconfig
import threading
import uuid
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from pathlib import Path
from typing import Any

import jax

from stoichjax import __version__
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.core.setup import require_float64, usable_cores
from stoichjax.sweeps.integration import batches

Results = Generator[tuple[Any, Any], None, None]
Jobs = Iterable[tuple[Any, tuple]]


def local_devices(device: Any) -> list[Any]:
    """The devices that `device` names: None for all of JAX's default kind, "gpu", "gpu:1", or JAX's own objects."""
    if device is None:
        return jax.local_devices()
    chosen = list(device) if isinstance(device, list | tuple) else [device]
    if chosen and all(isinstance(one, jax.Device) for one in chosen):
        return chosen
    kind, colon, number = str(device).lower().partition(":")
    if kind not in (kinds := ("cpu", "gpu", "cuda", "rocm")):
        raise unknown_name("device", device, kinds)
    try:
        found = jax.local_devices(backend=kind)
    except RuntimeError:
        raise StoichjaxError(
            f"JAX finds no {kind.upper()} here. For an NVIDIA card, install its driver and "
            "`pip install 'stoichjax[cuda]'`. Otherwise choose the device cpu."
        ) from None
    if colon and not (number.isdecimal() and int(number) < len(found)):
        raise StoichjaxError(f"There is no device {device}: they run from {kind}:0 to {kind}:{len(found) - 1}.")
    return [found[int(number)]] if colon else found


class Local:
    """Independent chunks in threads, which run side by side because kernels and NumPy release the interpreter."""

    def __init__(self, device: Any = None) -> None:
        self.devices = local_devices(device)
        cores = usable_cores()
        self.platform = self.devices[0].platform
        # On an accelerator, one thread judges its lanes on the host while the other's kernel runs.
        self.workers = max(cores, len(self.devices)) if self.platform == "cpu" else 2 * len(self.devices)

    def run(self, work: Callable[..., Any], model: Model, jobs: Jobs) -> Results:
        """`(key, work(*arguments))` for each `(key, arguments)`, as they finish."""
        stop, devices, mine = threading.Event(), itertools.cycle(self.devices), threading.local()

        def on_device(*arguments: Any) -> Any:
            if not hasattr(mine, "device"):
                mine.device = next(devices)
                batches.cancelled.set(stop)
            with jax.default_device(mine.device):
                return work(*arguments)

        with futures.ThreadPoolExecutor(self.workers, "stoichjax") as pool:
            try:
                yield from _stream(functools.partial(pool.submit, on_device), jobs, lambda: self.workers + 1)
            finally:
                stop.set()


class Cluster:
    """Chunks as tasks of a `dask.distributed.Client`, which runs those of a lost worker again."""

    def __init__(self, client: Any, device: Any = None) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise StoichjaxError(f"client must be a dask.distributed.Client, but is {client!r}.")
        if not isinstance(device, str | None):
            raise StoichjaxError('On a cluster, name the kind of device, such as "gpu": each worker finds its own.')
        self.client, self.device = client, device
        self.platform = "cpu" if (device or "cpu").lower().startswith("cpu") else "gpu"

    @property
    def workers(self) -> int:
        return max(2, sum(self.client.nthreads().values()))

    def run(self, work: Callable[..., Any], model: Model, jobs: Jobs) -> Results:
        import distributed

        parcel = _pack(work, model)

        def submit(*arguments: Any) -> Any:
            key = f"stoichjax-{uuid.uuid4().hex}"
            return self.client.submit(_remote, parcel, __version__, self.device, arguments, key=key)

        try:
            yield from _stream(submit, jobs, lambda: 2 * self.workers)
        except (distributed.KilledWorker, futures.CancelledError, OSError) as error:
            raise StoichjaxError(
                f"The cluster lost a chunk for good ({type(error).__name__}: {error}). Check its scheduler and the "
                "workers' memory. A sweep with an output path resumes where it stopped."
            ) from error


def choose(device: Any, client: Any) -> Local | Cluster:
    return Local(device) if client is None else Cluster(client, device)


def _stream(submit: Callable, jobs: Jobs, width: Callable[[], int]) -> Results:
    """Keep only `width()` jobs under way, so that memory does not grow with the grid."""
    waiting = iter(jobs)
    pending: dict[Any, Any] = {}
    finished: queue.SimpleQueue = queue.SimpleQueue()
    try:
        while True:
            for key, arguments in itertools.islice(waiting, max(0, width() - len(pending))):
                pending[future := submit(*arguments)] = key
                future.add_done_callback(finished.put)
            if not pending:
                return
            future = finished.get()
            yield pending.pop(future), future.result()
    finally:
        for future in pending:
            with contextlib.suppress(OSError):
                future.cancel()


def _pack(work: Callable[..., Any], model: Model) -> bytes:
    """`work` for the wire. A user's model goes by value, with the modules beside its file, since workers lack them."""
    import cloudpickle

    def folder(module: Any) -> Path | None:
        file = getattr(module, "__dict__", {}).get("__file__")
        return Path(file).parent if isinstance(file, str) else None

    installed = [Path(__file__).parents[1], *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib"))]
    homes = {folder(sys.modules.get(cls.__module__)) or Path.cwd() for cls in type(model).__mro__[:-1]}
    homes = {
        home for home in homes if not any(map(home.is_relative_to, installed)) and "site-packages" not in home.parts
    }
    already = cloudpickle.list_registry_pickle_by_value()
    own = {
        m for name, m in list(sys.modules.items()) if folder(m) in homes and m.__name__ == name and name not in already
    }
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(work)
    except (TypeError, pickle.PicklingError) as error:
        raise StoichjaxError(
            f"The model {model.name} cannot be sent to the workers: {error}. Let it use only numbers and functions."
        ) from error
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


@functools.lru_cache(maxsize=8)
def _unpack(parcel: bytes) -> Callable[..., Any]:
    try:
        return pickle.loads(parcel)
    except ImportError as error:
        raise StoichjaxError(f"A worker lacks what the model imports ({error}). Install it there too.") from None


_unpacking = threading.Lock()


def _remote(parcel: bytes, version: str, device: str | None, arguments: tuple) -> Any:
    if version != __version__:
        raise StoichjaxError(f"A worker has stoichjax {__version__}, and this is {version}. Install the same on both.")
    require_float64()
    with _unpacking:
        work = _unpack(parcel)
    with jax.default_device(local_devices(device)[0]):
        return work(*arguments)
