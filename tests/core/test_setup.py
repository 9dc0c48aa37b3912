"""What importing stoichjax does to JAX, each in a fresh process."""

import os
import subprocess
import sys

from stoichjax.core.setup import with_small_loops

OPTION = "xla_cpu_small_while_loop_byte_threshold"


def run(script, **environment):
    inherited = {name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "JAX_ENABLE_X64")}
    done = subprocess.run([sys.executable, "-c", script], env=inherited | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_the_loop_option_joins_the_users_flags():
    assert with_small_loops("--a=1") == f"--a=1 --xla_backend_extra_options={OPTION}=1000000000"
    merged = with_small_loops("--xla_backend_extra_options=b=2 --a=1")
    assert merged == f"--xla_backend_extra_options={OPTION}=1000000000,b=2 --a=1"
    own = f"--xla_backend_extra_options={OPTION}=5"
    assert with_small_loops(own) == own


def test_importing_starts_no_back_end_and_turns_on_float64():
    # JAX refuses to change the number of devices once an array exists.
    script = """
import sys, stoichjax as sj
print("jax" in sys.modules)
sj.models, sj.model, sj.simulate
import jax
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count(), jax.numpy.ones(1).dtype)
"""
    assert run(script) == ["False", "3", "float64"]


def test_importing_after_jax_keeps_the_users_flags():
    script = "import jax, stoichjax; print(jax.device_count(), jax.numpy.ones(1).dtype)"
    assert run(script, XLA_FLAGS="--xla_force_host_platform_device_count=3") == ["3", "float64"]


def test_it_can_be_told_not_to():
    script = """
import os, stoichjax as sj
print("XLA_FLAGS" in os.environ)
try:
    sj.model("lin")
except sj.StoichjaxError as error:
    print("float64" in str(error))
"""
    assert run(script, STOICHJAX_CONFIGURE="0") == ["False", "True"]
