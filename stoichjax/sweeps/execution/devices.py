"""The `device` argument."""

import contextlib
from collections.abc import Sequence
from typing import TypeAlias

import jax

from stoichjax.core.errors import StoichjaxError, unknown_name

DeviceChoice: TypeAlias = "str | jax.Device | Sequence[jax.Device] | None"

_KINDS = ("cpu", "gpu", "cuda", "rocm")


def local_devices(device: DeviceChoice) -> list[jax.Device]:
    """The devices that `device` names: None for all of JAX's default kind, "gpu", "gpu:1", or JAX's own objects."""
    if device is None:
        return jax.local_devices()
    chosen = list(device) if isinstance(device, list | tuple) else [device]
    if chosen and all(isinstance(one, jax.Device) for one in chosen):
        return chosen
    kind, colon, number = str(device).lower().partition(":")
    if kind not in _KINDS:
        raise unknown_name("device", device, _KINDS)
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


def computing_on(device: jax.Device) -> contextlib.AbstractContextManager[object]:
    """Make `device` this thread's default. JAX traces anew for each that is named, so its own first choice is not."""
    return jax.default_device(None if device == jax.local_devices()[0] else device)
