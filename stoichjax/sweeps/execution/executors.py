"""Where chunks run: in threads on the local devices, or on the workers of a Dask cluster."""

import contextlib
import functools
import itertools
import queue
import threading
import uuid
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from typing import Any, Protocol, TypeAlias, runtime_checkable

from stoichjax import __version__
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Model
from stoichjax.core.setup import usable_cores
from stoichjax.results.notes import Note
from stoichjax.sweeps.execution import remote
from stoichjax.sweeps.execution.devices import DeviceChoice, computing_on, local_devices
from stoichjax.sweeps.integration import batches
from stoichjax.sweeps.plan import ChunkArrays

Jobs: TypeAlias = Iterable[tuple[int, tuple[object, ...]]]
"""A key and the arguments of each chunk."""
Finished: TypeAlias = Generator[tuple[int, ChunkArrays], None, None]
"""The key and the result of each chunk, as they finish."""

# When no chunk has finished for this long, a cluster is asked whether it has any workers.
_PATIENCE_SECONDS = 5.0


@runtime_checkable
class DaskClient(Protocol):
    """What a sweep needs of a `dask.distributed.Client`. Dask is optional, so its own types cannot be named."""

    def submit(self, *arguments: Any, **options: Any) -> Any: ...

    def nthreads(self) -> Any: ...


class LocalThreads:
    """Independent chunks in threads, which run side by side because kernels and NumPy release the interpreter."""

    def __init__(self, device: DeviceChoice = None) -> None:
        self.devices = local_devices(device)
        self.platform = self.devices[0].platform
        # On an accelerator, one thread finishes its stragglers on the CPU while the other's kernel runs.
        self.workers = max(usable_cores(), len(self.devices)) if self.platform == "cpu" else 2 * len(self.devices)

    def run(self, work: Callable[..., ChunkArrays], model: Model, jobs: Jobs) -> Finished:
        stop = threading.Event()
        devices = itertools.cycle(self.devices)
        this_thread = threading.local()

        def on_device(*arguments: object) -> ChunkArrays:
            if not hasattr(this_thread, "device"):
                this_thread.device = next(devices)
                batches.cancelled.set(stop)
            with computing_on(this_thread.device):
                return work(*arguments)

        with futures.ThreadPoolExecutor(self.workers, "stoichjax") as pool:
            try:
                yield from _stream(functools.partial(pool.submit, on_device), jobs, lambda: self.workers + 1)
            finally:
                stop.set()


class DaskWorkers:
    """Chunks as tasks of a `dask.distributed.Client`, which runs those of a lost worker again."""

    def __init__(self, client: DaskClient, device: DeviceChoice = None) -> None:
        if not isinstance(client, DaskClient):
            raise StoichjaxError(f"client must be a dask.distributed.Client, but is {client!r}.")
        if not isinstance(device, str | None):
            raise StoichjaxError('On a cluster, name the kind of device, such as "gpu": each worker finds its own.')
        self.client = client
        # Left to JAX's default, all workers of a node would crowd onto its first GPU, with chunks cut for CPUs.
        self.device = device or "cpu"
        self.platform = "cpu" if self.device.lower().startswith("cpu") else "gpu"

    @property
    def workers(self) -> int:
        """Asked anew each time, since workers come and go. A cluster that is still starting has none."""
        return max(2, sum(self.client.nthreads().values()))

    def run(self, work: Callable[..., ChunkArrays], model: Model, jobs: Jobs) -> Finished:
        import distributed

        packed = remote.pack(work, model)

        def submit(*arguments: object) -> futures.Future:
            key = f"stoichjax-{uuid.uuid4().hex}"
            return self.client.submit(remote.run_on_worker, packed, __version__, self.device, arguments, key=key)

        try:
            # A second chunk waits at each worker while the result of its first travels back.
            yield from _stream(submit, jobs, lambda: 2 * self.workers, self._watch_for_workers())
        except (distributed.KilledWorker, futures.CancelledError, OSError) as error:
            raise StoichjaxError(
                f"The cluster lost a chunk for good ({type(error).__name__}: {error}). Check its scheduler and the "
                "workers' memory. A sweep with an output path resumes where it stopped."
            ) from error

    def _watch_for_workers(self) -> Callable[[], None]:
        """Workers may stand in a batch queue for hours, so a sweep waits for them. It says so, ever more rarely."""
        idle_checks = 0

        def check() -> None:
            nonlocal idle_checks
            idle_checks = 0 if self.client.nthreads() else idle_checks + 1
            if idle_checks.bit_count() == 1:
                text = (
                    f"The Dask cluster has had no workers for {idle_checks * _PATIENCE_SECONDS:g} s, and the sweep is "
                    "waiting for one. Start workers (`dask worker ADDRESS`, or `cluster.scale(...)`), or press Ctrl-C."
                )
                warn(Note("no_workers", text))

        return check


ChunkExecutor: TypeAlias = LocalThreads | DaskWorkers


def choose_executor(device: DeviceChoice, client: DaskClient | None) -> ChunkExecutor:
    return LocalThreads(device) if client is None else DaskWorkers(client, device)


def _stream(
    submit: Callable[..., futures.Future],
    jobs: Jobs,
    most_at_once: Callable[[], int],
    while_waiting: Callable[[], None] = lambda: None,
) -> Finished:
    """Keep only a few jobs under way, so that memory does not grow with the grid."""
    waiting = iter(jobs)
    pending: dict[futures.Future, int] = {}
    finished: queue.SimpleQueue[futures.Future] = queue.SimpleQueue()
    try:
        while True:
            for key, arguments in itertools.islice(waiting, max(0, most_at_once() - len(pending))):
                future = submit(*arguments)
                pending[future] = key
                future.add_done_callback(finished.put)
            if not pending:
                return
            try:
                future = finished.get(timeout=_PATIENCE_SECONDS)
            except queue.Empty:
                while_waiting()
                continue
            yield pending.pop(future), future.result()
    finally:
        for future in pending:
            with contextlib.suppress(OSError):
                future.cancel()
