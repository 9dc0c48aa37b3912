"""Send the work on a chunk to a worker of a cluster, and run it there."""

import functools
import pickle
import sys
import sysconfig
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from stoichjax import __version__
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model
from stoichjax.core.setup import require_float64
from stoichjax.sweeps.execution.devices import computing_on, local_devices
from stoichjax.sweeps.plan import ChunkArrays

_unpacking = threading.Lock()


def pack(work: Callable[..., ChunkArrays], model: Model) -> bytes:
    """`work` for the wire. A user's model goes by value, with the modules beside its file, since workers lack them."""
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _modules_beside(model) if module.__name__ not in registered]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(work)
    except (TypeError, pickle.PicklingError) as error:
        raise StoichjaxError(
            f"The model {model.name} cannot be sent to the workers: {error}. Let it use only numbers and functions."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _modules_beside(model: Model) -> set[ModuleType]:
    """The loaded modules in the folders where the model's classes were written, unless those are installed."""
    package = Path(__file__).parents[2]
    installed = [package, *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib"))]
    homes = {_folder(sys.modules.get(cls.__module__)) or Path.cwd() for cls in type(model).__mro__[:-1]}
    own = {home for home in homes if not any(map(home.is_relative_to, installed)) and "site-packages" not in home.parts}
    return {module for name, module in list(sys.modules.items()) if _folder(module) in own and module.__name__ == name}


def _folder(module: ModuleType | None) -> Path | None:
    # Asking a module for an attribute that it lacks may import something.
    file = getattr(module, "__dict__", {}).get("__file__")
    return Path(file).parent if isinstance(file, str) else None


def run_on_worker(packed: bytes, version: str, device: str, arguments: tuple[object, ...]) -> ChunkArrays:
    if version != __version__:
        raise StoichjaxError(f"A worker has stoichjax {__version__}, and this is {version}. Install the same on both.")
    require_float64()
    with computing_on(local_devices(device)[0]):
        with _unpacking:
            work = _unpack(packed)
        return work(*arguments)


@functools.lru_cache(maxsize=8)
def _unpack(packed: bytes) -> Callable[..., ChunkArrays]:
    """Cached, so that all chunks of a sweep share one class of the model, and with it their kernels."""
    try:
        return pickle.loads(packed)
    except ImportError as error:
        raise StoichjaxError(f"A worker lacks what the model imports ({error}). Install it there too.") from None
