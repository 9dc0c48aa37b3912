import json
import os
from typing import NamedTuple

import pytest

from stoichjax.cli.main import main
from support import ROOT

os.environ["MPLBACKEND"] = "agg"
# Compiled code is shared between test processes and runs, but stays out of the user's own cache.
os.environ["STOICHJAX_CACHE"] = str(ROOT / ".pytest_cache" / "compiled")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.environ["STOICHJAX_CACHE"])
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        return Outcome(exit.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
