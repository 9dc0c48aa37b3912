"""Serial work stays on the CPU unless a device is asked for. Of three virtual devices, the first plays a GPU."""

import json
import os
import subprocess
import sys

import jax
import pytest

from stoichjax.core import placement

SCRIPT = """
import contextlib, json, sys, threading, warnings
import jax, numpy as np, stoichjax as sj
from stoichjax.core import placement

warnings.simplefilter("ignore")
gpu, cpu, asked = jax.devices()
placement._cpu_beside_accelerator = lambda: cpu
seen = set()


class Logistic(sj.Model):
    states = (sj.State("x", 0.1, population=True),)
    r: float = 1.0
    d: float = 0.2

    def rates(self, state):
        # JAX traces again for each default device, so a program that went elsewhere would show here.
        seen.add(((jax.default_device.value or gpu).id, threading.current_thread() is threading.main_thread()))
        return (state[0] * (self.r * (1 - state[0]) - self.d),)


model = Logistic()
days = np.arange(12.0)
counts = 0.8 / (1 + 7 * np.exp(-0.8 * days)) * np.random.default_rng(0).lognormal(0, 0.05, 12)
data = sj.read_table({"day": days, "x": counts})
seen.clear()
with jax.default_device(asked) if sys.argv[1] == "asked" else contextlib.nullcontext():
    sj.sample(model, data, free="r", chains=2, draws=20, warmup=20, starts=2)
    sj.bifurcations(model, {"d": (0.1, 2)}, cycles=False)
print(json.dumps(sorted(seen)))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("choice", "device"), [("default", 1), ("asked", 2)])
def test_fits_chains_and_continuation_run_on_one_device(choice, device):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    command = [sys.executable, "-c", SCRIPT, choice]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [[device, False], [device, True]]


def test_an_accelerator_gives_way_to_the_cpu(monkeypatch):
    where = placement.on_host(lambda: jax.default_device.value)
    assert where() is None
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert where() == jax.devices("cpu")[0]


def test_worker_threads_inherit_the_device():
    device = jax.devices()[0]
    with placement.Threads(1) as pool:
        with jax.default_device(device):
            assert list(pool.map(lambda _: jax.default_device.value, range(2))) == [device] * 2
        assert pool.submit(lambda: jax.default_device.value).result() is None
