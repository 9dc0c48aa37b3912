"""A kept program is used again for the same work, and never for other work."""

import json
import math
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import stoichjax as sj
from stoichjax.core.evaluation import evaluate
from stoichjax.core.setup import PROGRAM_FOLDER
from stoichjax.numerics.fingerprint import NoFingerprint, fingerprint
from stoichjax.numerics.kept import kept


def decay(table=(1.0, 2.0), *, population=True, slope=1.0, side="low"):
    """Classes that share their name and their text."""

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda x, change: (x[0], slope * change[0]))

    class Decay(sj.Model):
        states = (sj.State("x", 1.0, population=population),)
        k: float = 1.0

        def rates(self, state):
            rate = self.minimum("rate", **{side: self.k, "high": 9.0})
            return (-rate * same(state[0]) * jax.numpy.asarray(table).sum(),)

    return Decay


def test_a_fingerprint_tells_models_apart_by_all_that_they_compute():
    long = np.linspace(0, 1, 3000)
    nudged = np.where(np.arange(3000) == 1500, np.nextafter(long, 1), long)
    classes = [decay(), decay(long), decay(nudged), decay(population=False), decay(slope=2.0), decay(side="own")]
    models = [cls() for cls in classes] + [sj.model("lin"), sj.model("lin").smoothed(0.1), sj.model("lke")]
    models += [sj.model("lin").on_branch(food=side) for side in "HL"]
    prints = [fingerprint(jax.tree.structure(model)) for model in models]
    assert len(set(prints)) == len(models)
    assert fingerprint(jax.tree.structure(decay()(k=3.0))) == prints[0]


def test_a_users_function_has_no_fingerprint_under_any_name():
    def own(model, state):
        return state

    own.__module__, own.__qualname__ = evaluate.__module__, evaluate.__qualname__
    with pytest.raises(NoFingerprint):
        fingerprint({"inside": (own,)})


def test_a_program_is_stored_read_back_and_replaced_when_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv(PROGRAM_FOLDER, str(tmp_path))

    def rate(cls):
        (change,), _ = jax.jit(kept(evaluate))(cls(k=0.5), (2.0,))
        return float(change)

    assert rate(decay()) == -3.0
    (entry,) = tmp_path.iterdir()
    stored = entry.stat().st_ino
    assert rate(decay()) == -3.0
    assert (list(tmp_path.iterdir()), entry.stat().st_ino) == ([entry], stored)
    entry.write_bytes(entry.read_bytes()[:50])
    assert rate(decay()) == -3.0
    assert entry.stat().st_size > 50
    assert rate(decay((1.0, 3.0))) == -4.0


@pytest.mark.slow
def test_a_repeated_command_adds_nothing_and_sees_a_change_in_another_file(tmp_path):
    (tmp_path / "decay.py").write_text(
        "import pathlib\nimport stoichjax as sj\n"
        "RATE = float(pathlib.Path('rate.txt').read_text())\n"
        "class Decay(sj.Model):\n"
        "    states = (sj.State('x', 1.0, population=True),)\n"
        "    k: float = 1.0\n"
        "    def rates(self, state):\n"
        "        return (-RATE * self.k * state[0],)\n"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["STOICHJAX_CACHE"] = str(cache := tmp_path / "cache")

    def last_value(rate, k):
        (tmp_path / "rate.txt").write_text(str(rate))
        arguments = ["simulate", "decay.py:Decay", "--until", "1", "--set", f"k={k}", "--json"]
        done = subprocess.run(
            [sys.executable, "-m", "stoichjax", *arguments], env=environment, cwd=tmp_path, capture_output=True
        )
        assert (done.returncode, done.stderr) == (0, b"")
        return json.loads(done.stdout)["states"]["x"][-1]

    assert last_value(1, k=1) == pytest.approx(math.exp(-1))
    traced = set(cache.glob("traced-*"))
    assert traced and list(cache.glob("jit__integrate*"))
    assert last_value(1, k=3) == pytest.approx(math.exp(-3))
    assert set(cache.glob("traced-*")) == traced
    assert last_value(2, k=1) == pytest.approx(math.exp(-2))
