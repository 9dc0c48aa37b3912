"""What likelihoods share that are a sum of `Terms`.

One compiled function gives the terms, and the rest is NumPy on the host. So searches, profiles and diagnostics share
one compilation.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import Float, Int

from stoichjax.core.evaluation import alternatives, gates, kinks
from stoichjax.inference.likelihood.information import TermLayout
from stoichjax.inference.likelihood.laplace import LaplaceVolume
from stoichjax.inference.likelihood.protocol import (
    Evaluation,
    GroupDensities,
    LatentGroups,
    RunSummary,
    SolveOptions,
)
from stoichjax.inference.likelihood.runs import amount_names
from stoichjax.inference.likelihood.terms import OWN_SLOT, RunChecks, Scores, Terms, TermSource
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.references import is_unknown
from stoichjax.inference.study.unknowns import Position, UnknownMask
from stoichjax.numerics.compilation import serial_loop_options
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.kept import kept
from stoichjax.simulation.series import FREE, SeriesSettings

# A study's `max_steps` holds at this tolerance. At a tighter one it grows as the method's order demands...
_RTOL_OF_MAX_STEPS = 1e-6
# ...which is taken to be no higher than that of the default.
_DEFAULT_ORDER = 5
# The finite differences of Laplace's method take steps of this many times the root of the tolerance. The root balances
# the solver's error against that of the difference, and the factor allows for sensitivities being the less accurate.
_DIFFERENCE_STEP = 10


class TermLikelihood:
    """The larger part of a `Likelihood`, where its members are described."""

    _vector_bits = 256
    """The widest vector registers that the compiled code uses, if the processor has them."""

    def __init__(self, study: CompiledStudy, table: TermSource, times: Float[np.ndarray, " measurement"]) -> None:
        self.study = study
        self.times = times
        self.integrated_out = study.latent
        self._layout = TermLayout(study, table.unknowns)
        self._kinks = np.flatnonzero(kinks(study.model)).tolist()
        self._all_free = np.full(len(gates(study.model)), FREE)
        self._order = min(study.stepper.error_order, _DEFAULT_ORDER) if study.stepper else _DEFAULT_ORDER
        self._use(table)

    def _use(self, table: TermSource) -> None:
        # A user's `jit` may be the first to ask for the likelihood, which must outlive that trace.
        with jax.ensure_compile_time_eval():
            self._table = jax.device_put(table)
        self._leaves, structure = jax.tree.flatten(self._table)
        self._kernel = _packed_kernel(structure, self._vector_bits)

    def joint(self, x: Position, options: SolveOptions) -> Evaluation:
        terms, checks = self._terms(x, options)
        if not checks.solved:
            return Evaluation.unsolved(x, SolveStatus(int(checks.status)))
        with np.errstate(all="ignore"):
            return self._layout.evaluation(x, terms, self._layout.jacobian(terms)).checked()

    def marginal(self, x: Position, options: SolveOptions, below: float = np.inf) -> Evaluation:
        if not self.study.has_latent:
            return self.joint(x, options)
        terms, checks = self._terms(x, options)
        if not (checks.solved and np.isfinite(terms.scores.log_density.sum())):
            return Evaluation.unsolved(x, SolveStatus(int(checks.status)) or SolveStatus.BREAKDOWN)
        with np.errstate(all="ignore"):
            jacobian = self._layout.jacobian(terms)
            joint = self._layout.evaluation(x, terms, jacobian, couple_spreads=True)
            volume = LaplaceVolume(self._layout, terms, jacobian)
            value = joint.value + volume.value
            if not value < below:
                return joint._replace(value=value).checked()
            step = _DIFFERENCE_STEP * options.rtol**0.5
            gradient, curvature = volume.derivatives(
                lambda move: self._solved_terms(x + move, options), step, self._log_weight_slopes(terms)
            )
            return Evaluation(x, value, joint.gradient + gradient, joint.curvature + curvature).checked()

    def given_effects(self, x: Position, rtol: float) -> Evaluation:
        terms, checks = self._solve(x, SolveOptions(rtol))
        if not checks.solved:
            return Evaluation.unsolved(x, SolveStatus(int(checks.status)))
        scores = np.array(terms.scores)
        scores[:, self._layout.effects] = 0.0
        terms = terms._replace(scores=Scores._make(scores))
        with np.errstate(all="ignore"):
            return self._layout.evaluation(x, terms, self._layout.jacobian(terms)).checked()

    def _log_weight_slopes(self, terms: Terms) -> Float[np.ndarray, "term slot"]:
        """The derivatives of the logarithm of each term's information."""
        return np.asarray(terms.scores.log_information_by_predictor[:, None] * terms.jacobian)

    def adjustment(self, x: Position) -> float:
        return 0.0

    @functools.cached_property
    def latent_groups(self) -> LatentGroups:
        """Two latent values are in one group if a chain of terms links them."""
        slots = self._layout.unknowns.predictor
        term, slot = np.nonzero(np.append(self.study.latent, False)[slots])
        shape = (len(slots), self._layout.columns)
        touches = scipy.sparse.csr_array((np.ones(len(term)), (term, slots[term, slot])), shape)
        touches = touches[:, np.flatnonzero(self.study.latent)]
        total, labels = scipy.sparse.csgraph.connected_components(touches.T @ touches)
        of_unknown = np.full(len(self.study.names), total)
        of_unknown[self.study.latent] = labels
        return LatentGroups(of_unknown, total)

    @functools.cached_property
    def _group_of_term(self) -> Int[np.ndarray, " term"]:
        of_unknown, total = self.latent_groups
        return np.append(of_unknown, total)[self._layout.unknowns.predictor].min(axis=1)

    def group_densities(self, x: Position, options: SolveOptions) -> GroupDensities | None:
        if (terms := self._solved_terms(x, options)) is None:
            return None
        densities = terms.scores.log_density.copy()
        densities[self._layout.effects] += np.log(np.abs(terms.jacobian[self._layout.effects, OWN_SLOT]))
        sums = np.bincount(self._group_of_term, densities, self.latent_groups.total + 1)
        return GroupDensities(sums[:-1], sums[-1])

    def summary(self, x: Position, options: SolveOptions) -> RunSummary:
        terms, checks = self._terms(x, options)
        return RunSummary(
            solved=bool(checks.solved),
            log_densities=np.asarray(terms.scores.log_density),
            influential=self._influential(terms),
            sides_used={
                k: (first > 0, second > 0) for k, (first, second) in zip(self._kinks, checks.sides_used, strict=True)
            },
            lowest=dict(zip(self._amount_names, checks.lowest.tolist(), strict=True)),
        )

    def _influential(self, terms: Terms) -> UnknownMask:
        """An unknown that varies between jars acts through their values."""
        rows = self._layout.measurements
        influential = np.zeros(self._layout.columns, bool)
        influential[self._layout.unknowns.predictor[rows][terms.jacobian[rows] != 0]] = True
        effects = self.study.effects
        influential[effects.centre[influential[effects.own] & is_unknown(effects.centre)]] = True
        return influential[:-1]

    @functools.cached_property
    def _amount_names(self) -> list[str]:
        return amount_names(self.study.model)

    def _settings(self, options: SolveOptions) -> SeriesSettings:
        hold = self._all_free.copy()
        if options.hold is not None:
            gate, is_open = options.hold
            hold[alternatives(self.study.model)[gate]] = not is_open
            hold[gate] = is_open
        growth = max(_RTOL_OF_MAX_STEPS / options.rtol, 1.0) ** (1 / self._order)
        # Each stop may cost a step of its own.
        return SeriesSettings(
            options.rtol, self.study.options.max_steps * growth + len(self.times), options.until, hold
        )

    def _terms(self, x: Position, options: SolveOptions) -> tuple[Terms, RunChecks]:
        return self._solve(x, options)

    def _solve(self, x: Position, options: SolveOptions) -> tuple[Terms, RunChecks]:
        """One call of the compiled code, which changes nothing."""
        *numbers, hold, _ = self._settings(options)
        packed = self._kernel(self._leaves, x, np.array([*numbers, options.nudge, *hold.tolist()]))
        return packed.unpacked(len(self._kinks))

    def _solved_terms(self, x: Position, options: SolveOptions) -> Terms | None:
        terms, checks = self._terms(x, options)
        return terms if checks.solved and np.isfinite(terms.scores.log_density.sum()) else None


class _Packed(NamedTuple):
    """`Terms` and `RunChecks` as two arrays. Each array of a call adds overhead, which short series would feel."""

    terms: Float[Array, "term column"]
    checks: Float[Array, " check"]

    @classmethod
    def of(cls, terms: Terms, checks: RunChecks) -> "_Packed":
        columns = jnp.column_stack([*terms.scores, terms.mean, terms.scale, terms.jacobian])
        return cls(columns, jnp.concatenate([jnp.ravel(check).astype(float) for check in checks]))

    def unpacked(self, kinks: int) -> tuple[Terms, RunChecks]:
        columns = np.asarray(self.terms)
        before_jacobian = len(Scores._fields) + 2
        *scores, mean, scale = columns.T[:before_jacobian]
        checks = np.asarray(self.checks)
        sides_end = 1 + 2 * kinks
        return (
            Terms(Scores._make(scores), mean, scale, columns[:, before_jacobian:]),
            RunChecks(checks[0], checks[1:sides_end].reshape(kinks, 2), checks[sides_end:]),
        )


@functools.lru_cache(maxsize=64)
def _packed_kernel(structure: PyTreeDef, vector_bits: int) -> Callable[[list[Array], Position, np.ndarray], _Packed]:
    """`TermSource.terms` for tables of this structure. Their leaves come as a list, to spare a walk of the model."""

    def kernel(leaves: list[Array], x: Array, settings: Array) -> _Packed:
        rtol, max_steps, until, nudge = settings[:4]
        table = jax.tree.unflatten(structure, leaves)
        return _Packed.of(*table.terms(x, SeriesSettings(rtol, max_steps, until, settings[4:], nudge)))

    return jax.jit(kept(kernel), compiler_options=serial_loop_options() | {"xla_cpu_prefer_vector_width": vector_bits})
