"""Effective samples per second on the simulated aquatron study: stoichjax against plain numpyro and diffrax.

    python experiments/benchmarks/nuts.py [--warmup 300 --draws 1000]

Each side runs in a fresh process without a compilation cache, on all cores, with the same priors, chains and draws.
The clock covers imports, compilation and, for stoichjax, its global search and profiles. The plain recipe is numpyro's
default NUTS on `diffeqsolve`. It is helped: it solves each light level once, not each jar, starts at the truth,
shares its chains among one process for each core, and gets the XLA flag for small loops.
ESS is ArviZ's bulk ESS on both sides.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

DATA = Path(__file__).parent.parent.parent / "data"
LIGHTS = ("low", "medium", "high")


def ours(settings: dict) -> dict:
    import stoichjax as sj

    posterior = sj.sample(sj.Study.from_toml(DATA / "aquatron.toml"), **settings)
    priors = {name: prior.arguments for name, prior in posterior.study.priors.items()}
    return {"draws": {name: posterior[name] for name in priors}, "priors": priors, "posterior": posterior}


def plain(settings: dict, priors: dict, rtol: float, dense: bool, seed: int) -> dict:
    import stoichjax  # noqa: F401, I001 (for float64 and the XLA flag only)
    import diffrax
    import jax
    import jax.numpy as jnp
    import numpy as np
    import numpyro
    import pandas as pd
    from numpyro import distributions, infer

    table = pd.read_csv(DATA / "aquatron.csv")
    days = np.unique(table.day).astype(float)

    def rates(_: float, y: jax.Array, args: tuple) -> jax.Array:
        """lin_daphnia, with its other parameters written in."""
        P, C, Q = y
        b, beta, N_T = args
        growth = b - 0.5 * P
        grazing = 2.75 / 3 / (0.25 + P)
        free = N_T - 0.05 * C - Q * P
        gain = jnp.minimum(0.1, Q / 0.05) * grazing * P
        return jnp.stack([(growth - 0.05 / 3 - grazing * C) * P, (gain - 0.17 / 3) * C, (beta * free - Q) * growth])

    def model() -> None:
        v = {name: numpyro.sample(name, distributions.LogNormal(*arguments)) for name, arguments in priors.items()}

        def solve(b: jax.Array) -> jax.Array:
            return diffrax.diffeqsolve(
                diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, days[-1], 0.1, jnp.stack([v[f"init.{s}"] for s in "PCQ"]),
                (b, v["beta"], v["N_T"]), saveat=diffrax.SaveAt(ts=days), throw=False,
                stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol * 1e-3),
            ).ys  # fmt: skip

        ys = jax.vmap(solve)(jnp.stack([v[f"b[{light}]"] for light in LIGHTS]))
        for i, (state, column) in enumerate(zip("PCQ", ("algae", "daphnia", "quota"), strict=True)):
            rows = table.dropna(subset=column)
            median = ys[rows.light.map(LIGHTS.index).to_numpy(), np.searchsorted(days, rows.day), i]
            noise = distributions.LogNormal(jnp.log(median), v[f"noise.{state}"], validate_args=False)
            numpyro.sample(column, noise, obs=rows[column].to_numpy())

    truth = json.loads((DATA / "aquatron_truth.json").read_text())["truth"]
    kernel = infer.NUTS(model, init_strategy=infer.init_to_value(values=truth), dense_mass=dense)
    counts = {"num_warmup": settings["warmup"], "num_samples": settings["draws"], "num_chains": settings["chains"]}
    chains = infer.MCMC(kernel, progress_bar=False, chain_method="sequential", **counts)
    chains.run(jax.random.key(seed))
    return {"draws": {name: np.asarray(draws) for name, draws in chains.get_samples(group_by_chain=True).items()}}


def measure(job: dict) -> dict:
    began = time.perf_counter()
    cpu = time.process_time()
    result = plain(**job) if "priors" in job else ours(**job)
    result |= {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}
    if (posterior := result.pop("posterior", None)) is not None:
        # This solves every draw again, so it waits until the clock has stopped.
        result["rtol"] = json.loads(posterior.to_xarray().attrs["settings"])["rtol"]
    return result | {"draws": {name: draws.tolist() for name, draws in result["draws"].items()}}


def in_fresh_process(**job: object) -> dict:
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, __file__, "--job", json.dumps(job)]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("chains", 4), ("warmup", 300), ("draws", 1000)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--dense", action="store_true", help="give the plain recipe a dense mass matrix too")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    settings = vars(parser.parse_args())
    dense = settings.pop("dense")
    if job := settings.pop("job"):
        print(json.dumps(measure(json.loads(job))))
        return
    first = in_fresh_process(settings=settings)
    workers = math.gcd(settings["chains"], os.cpu_count() or 1)
    share = {"settings": settings | {"chains": settings["chains"] // workers}, "dense": dense}
    share |= {"priors": first["priors"], "rtol": first["rtol"]}
    with ThreadPoolExecutor(workers) as pool:
        parts = list(pool.map(lambda seed: in_fresh_process(seed=seed, **share), range(workers)))

    import arviz
    import numpy as np

    print(f"jax {metadata.version('jax')}, {os.cpu_count()} cores, rtol {first['rtol']:g}, {settings}")
    runs = {}
    for name, pieces in {"stoichjax": [first], "plain": parts}.items():
        draws = {key: np.concatenate([piece["draws"][key] for piece in pieces]) for key in first["draws"]}
        ess = min(float(arviz.ess(values)) for values in draws.values())
        seconds = max(piece["seconds"] for piece in pieces)
        cpu = sum(piece["cpu"] for piece in pieces)
        runs[name] = {"ess": ess, "seconds": seconds, "cpu": cpu}
        print(
            f"{name:10} {seconds:6.1f} s ({cpu:.0f} s of CPU)  least ESS {ess:5.0f}  {ess / seconds:6.1f} per s  "
            f"beta {draws['beta'].mean():.3f} +- {draws['beta'].std():.3f}"
        )
    for clock in ("seconds", "cpu"):
        rates = [run["ess"] / run[clock] for run in runs.values()]
        print(f"ratio by {'wall' if clock == 'seconds' else 'CPU'} time: {rates[0] / rates[1]:.1f}")


if __name__ == "__main__":
    main()
