"""Sobol indices from the outputs of a model, some of whose members may have failed.

Two matrices A and B hold independent samples of the parameters, and for each parameter a third is A with that one
column from B. How far its outputs follow those of B gives the parameter's first-order index, and how far they leave
those of A its total index. The design and the estimator are those of `scipy.stats.sobol_indices`, which follows
Saltelli et al. (2010), Computer Physics Communications 181, 259-270.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats

from stoichjax.core.deferred import xr
from stoichjax.results.notes import Note

ORDERS = ("first_order", "total_order")
FAILURE = "failure"
"""An added quantity, which is 1 for a member that failed and otherwise 0."""

# If failed members spoil a larger share of the samples, the rest no longer stand for the ranges.
_MOST_SPOILT = 0.1
# A quantity that varies by less than this share of its size varies by the solver's error alone.
_CONSTANT = 1e-6
# More would steady the ends of the 95% intervals, at the cost of one estimate of all indices each.
_RESAMPLES = 499


def member_count(samples: int, parameters: int) -> int:
    return samples * (2 + parameters)


def unit_design(samples: int, parameters: int, rng: np.random.Generator) -> Float[np.ndarray, "member parameter"]:
    """The rows of A, of B, and of A with each column from B in turn, as quantiles of the parameters' ranges."""
    a, b = np.split(stats.qmc.Sobol(2 * parameters, rng=rng).random(samples), 2, axis=1)
    mixed = (np.where(np.arange(parameters) == column, b, a) for column in range(parameters))
    return np.concatenate([a, b, *mixed])


def estimate_indices(
    outputs: Mapping[str, Float[np.ndarray, " member"]],
    parameters: Sequence[str],
    samples: int,
    rng: np.random.Generator,
    sizes: Mapping[str, float],
) -> "tuple[xr.Dataset, list[Note]]":
    """The indices of each output over the members of `unit_design`, with 95% intervals from a bootstrap.

    `sizes` are those of the outputs whose mean is no measure of their size, since they take either sign.
    """
    member_failed = np.any([~np.isfinite(values) for values in outputs.values()], axis=0)
    if member_failed.any() and FAILURE not in outputs:
        outputs = {**outputs, FAILURE: member_failed.astype(float)}
    names = np.array(list(outputs))
    values: Float[np.ndarray, "matrix quantity sample"]
    values = np.array(list(outputs.values())).reshape(len(names), -1, samples).transpose(1, 0, 2)
    failed = (~np.isfinite(values)).sum(axis=(0, 2))
    spoilt = ~np.isfinite(values).all(axis=0)

    # Only A and B are independent draws from the ranges.
    independent = np.ma.masked_array(values[:2], np.broadcast_to(spoilt, values[:2].shape))
    mean = independent.mean(axis=(0, 2)).filled(np.nan)
    sd = independent.std(axis=(0, 2)).filled(np.nan)
    # SciPy needs all samples. One that is set to the mean adds nothing to any sum, which is the same as leaving it out.
    f_a, f_b, *f_mixed = np.where(spoilt, 0.0, values - mean[:, None])
    f_ab = np.array(f_mixed)

    def estimate(rows: Int[np.ndarray, " sample"]) -> Float[np.ndarray, "order quantity parameter"]:
        found = stats.sobol_indices(func={"f_A": f_a[:, rows], "f_B": f_b[:, rows], "f_AB": f_ab[..., rows]}, n=samples)
        return np.reshape([found.first_order, found.total_order], (len(ORDERS), len(names), -1))

    every = np.arange(samples)
    interval = stats.bootstrap(
        [every], estimate, n_resamples=_RESAMPLES, batch=1, vectorized=False, method="percentile", rng=rng
    ).confidence_interval
    estimates = {"": estimate(every), "_lower": interval.low, "_upper": interval.high}

    refused = spoilt.mean(axis=1) > _MOST_SPOILT
    constant = ~refused & (sd <= _CONSTANT * np.maximum(np.abs(mean), [sizes.get(name, 0.0) for name in names]))
    data = xr.Dataset(coords={"quantity": names.tolist(), "parameter": list(parameters)})
    for k, order in enumerate(ORDERS):
        for suffix, indices in estimates.items():
            shown = np.where((refused | constant)[:, None], np.nan, indices[k])
            data[order + suffix] = (("quantity", "parameter"), shown)
    data["mean"] = ("quantity", np.where(refused, np.nan, mean))
    data["sd"] = ("quantity", np.where(refused, np.nan, sd))
    data["failed"] = ("quantity", failed)

    notes = []
    if member_failed.any():
        notes.append(_failure_note(member_failed, thinned=names[(failed > 0) & ~refused], refused=names[refused]))
    if unvarying := [name for name in names[constant] if name != FAILURE]:
        text = f"No indices for what does not vary over these ranges: {', '.join(unvarying)}."
        notes.append(Note("constant_quantity", text))
    return data, notes


def _failure_note(failed: Bool[np.ndarray, " member"], thinned: np.ndarray, refused: np.ndarray) -> Note:
    text = (
        f"{failed.sum():,} of {len(failed):,} members failed: the solver gave up, the run had not settled, or what was "
        "sought was lost or does not exist there."
    )
    if len(thinned):
        text += f" The indices of {', '.join(thinned)} leave out the samples that hold one."
    if len(refused):
        text += f" That is too many for indices of {', '.join(refused)}: narrow the ranges."
    if not failed.all():
        text += f" The indices of {FAILURE!r} show which parameters decide it."
    return Note("members_failed", text)
