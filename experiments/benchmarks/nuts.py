"""Effective samples per second on the simulated aquatron study: stoichjax against plain numpyro and diffrax.

    python experiments/benchmarks/nuts.py [--warmup 300 --draws 1000]

Each side runs in a fresh process without a compilation cache, on all cores, with the same priors, chains and draws.
The clock covers imports, compilation and, for stoichjax, its global search and profiles. The plain recipe is numpyro's
default NUTS on `diffeqsolve`. It is helped: it solves each light level once, not each jar, starts at the truth, has
one device for each chain, and gets the XLA flag for small loops. ESS is ArviZ's bulk ESS on both sides.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

DATA = Path(__file__).parent.parent.parent / "data"
LIGHTS = ("low", "medium", "high")


def ours(settings: dict) -> dict:
    import stoichjax as sj

    posterior = sj.sample(sj.Study.from_toml(DATA / "aquatron.toml"), **settings)
    priors = {name: prior.arguments for name, prior in posterior.study.priors.items()}
    return {"draws": {name: posterior[name] for name in priors}, "priors": priors, "rtol": posterior._settings["rtol"]}


def plain(settings: dict, priors: dict, rtol: float, dense: bool) -> dict:
    import stoichjax  # noqa: F401, I001 (for float64 and the XLA flag only)
    import numpyro

    numpyro.set_host_device_count(settings["chains"])

    import diffrax
    import jax
    import jax.numpy as jnp
    import numpy as np
    import pandas as pd
    from numpyro import distributions, infer

    table = pd.read_csv(DATA / "aquatron.csv")
    days = np.unique(table.day).astype(float)

    def rates(_: float, y: jax.Array, args: tuple) -> jax.Array:
        (P, C, Q), (b, beta, N_T) = y, args
        growth, grazing, free = b - 0.5 * P, 2.75 / 3 / (0.25 + P), N_T - 0.05 * C - Q * P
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
    chains = infer.MCMC(kernel, progress_bar=False, **counts)
    chains.run(jax.random.key(0))
    return {"draws": {name: np.asarray(draws) for name, draws in chains.get_samples(group_by_chain=True).items()}}


def measure(job: dict) -> dict:
    began, cpu = time.perf_counter(), time.process_time()
    result = plain(**job) if "priors" in job else ours(**job)
    result |= {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}

    import arviz
    import jax

    draws = result.pop("draws")
    ess = min(float(arviz.ess(values)) for values in draws.values())
    return result | {"ess": ess, "beta": [draws["beta"].mean(), draws["beta"].std()], "jax": jax.__version__}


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
    job, dense = settings.pop("job"), settings.pop("dense")
    if job:
        print(json.dumps(measure(json.loads(job))))
        return
    runs = {"stoichjax": (first := in_fresh_process(settings=settings))}
    runs["plain"] = in_fresh_process(settings=settings, priors=first["priors"], rtol=first["rtol"], dense=dense)
    print(f"jax {first['jax']}, {os.cpu_count()} cores, rtol {first['rtol']:g}, {settings}")
    for name, run in runs.items():
        print(
            f"{name:10} {run['seconds']:6.1f} s ({run['cpu']:.0f} s of CPU)  least ESS {run['ess']:5.0f}  "
            f"{run['ess'] / run['seconds']:6.1f} per s  beta {run['beta'][0]:.3f} +- {run['beta'][1]:.3f}"
        )
    for clock in ("seconds", "cpu"):
        rates = [run["ess"] / run[clock] for run in runs.values()]
        print(f"ratio by {'wall' if clock == 'seconds' else 'CPU'} time: {rates[0] / rates[1]:.1f}")


if __name__ == "__main__":
    main()
