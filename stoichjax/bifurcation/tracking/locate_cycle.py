"""A cycle, or a bifurcation of one, by multiple shooting in pure JAX, with implicit first derivatives.

The unknowns are the nodes, the logarithms of the segments' durations, and the relative change of one parameter.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.bifurcation import field
from stoichjax.bifurcation.cycles.flow import plain_flow, sensitive_flow
from stoichjax.bifurcation.cycles.shooting import Shots, multiplier_condition
from stoichjax.core.errors import StoichjaxError

_ACCURACY = 1e-12
_DIFFERENCE = 1e-4


class CycleTask(NamedTuple):
    """What is sought: a `kind` of bifurcation, or "cycle". All but the mesh and the value are fixed when compiling."""

    kind: str
    structure: Any
    pivots: tuple[int, ...]
    absent: tuple[bool, ...]
    leaf: int
    """The leaf of the model that varies at a bifurcation."""
    invader: int


class _Shooting:
    def __init__(self, task: CycleTask, values: Array, start: Array, mesh: Array, value: Array) -> None:
        self.task, self.values, self.start, self.mesh, self.value = task, values, start, mesh, value
        self.count, self.size = mesh.shape[0], mesh.shape[1] - 1
        here = self.context(values)
        self.roles, self.inner = here.roles, np.flatnonzero(here.resident)
        self.periodic = here.resident | here.transverse
        # Each parameter is measured relative to its size. The one that varies is an unknown, and is given no shift.
        self.varies = (np.arange(len(values)) == task.leaf) & (task.kind != "cycle")
        self.base = jnp.where(self.varies, value, values)
        self.units = jnp.where(self.base == 0, 1.0, jnp.abs(self.base))
        self.first = jnp.concatenate([(mesh[:, 1:] * self.periodic).ravel(), jnp.log(mesh[:, 0]), jnp.zeros(1)])
        self.heading = jax.vmap(lambda u: field.field(self.context(self.base), u)[0] * here.resident)(mesh[:, 1:])

    def context(self, values: Array) -> field.Context:
        return field.Context.of(self.task.structure, values, self.task.pivots, self.start, np.array(self.task.absent))

    def split(self, w: Array) -> tuple[Array, Array, Array]:
        """The nodes, durations and parameters at `w`: the unknowns, then the shifts of the parameters."""
        nodes, logs, change, shifts = jnp.split(w, np.cumsum([self.count * self.size, self.count, 1]))
        parameters = self.base + self.units * jnp.where(self.varies, change, shifts)
        return nodes.reshape(self.count, self.size), jnp.exp(logs), parameters

    def linear_flow(self, nodes: Array, durations: Array, parameters: Array) -> tuple[Callable, Shots]:
        """Each segment's end, with the integral of the state for a cycle, as a linear function of what it is given."""
        extra = self.size * (self.task.kind == "cycle")
        shifted_context = field.near(self.context, parameters, jnp.diag(self.units))

        def rate(y: Array, shift: Array) -> Array:
            here = shifted_context(shift)
            state = jnp.stack(field.states(here, y[: self.size])) / here.scale
            return jnp.concatenate([field.field(here, y[: self.size])[0], state[:extra]])

        def segment(part: tuple[Array, Array]) -> Any:
            return sensitive_flow(rate, jnp.append(part[0], jnp.zeros(extra)), part[1], len(parameters), _ACCURACY)

        ends, slopes, rates = jax.lax.map(segment, (nodes, durations))

        def linear(new_nodes: Array, new_durations: Array, new_parameters: Array) -> Array:
            moved = jnp.einsum("kij,kj->ki", slopes[:, :, : self.size], new_nodes - nodes)
            shifted = slopes[:, :, self.size + extra :] @ ((new_parameters - parameters) / self.units)
            return ends + moved + shifted + rates[:, 1] * (new_durations - durations)[:, None]

        return linear, Shots(slopes[:, self.inner][:, :, self.inner], rates[:, 0, self.inner])

    def equations(self, w: Array) -> tuple[Array, Array]:
        """The matching conditions, the nodes' anchors, this kind's condition and the means; and their Jacobian."""
        linear, shots = self.linear_flow(*self.split(w))
        kind, (first_nodes, first_durations, _) = self.task.kind, self.split(jnp.append(self.first, 0 * self.base))

        def all_rows(w: Array) -> Array:
            nodes, durations, parameters = self.split(w)
            ends = linear(nodes, durations, parameters)
            gaps = jnp.where(self.periodic, ends[:, : self.size] - jnp.roll(nodes, -1, axis=0), nodes)
            # A quota that is frozen all round the cycle stays where it is.
            gaps -= 1e-11 * (nodes - first_nodes) * np.array(self.task.absent)
            stretch = jnp.log(durations / first_durations) / first_durations
            anchors = jnp.sum(self.heading * (nodes - first_nodes), axis=1) + jnp.roll(stretch, 1) - stretch
            if kind == "homoclinic":
                condition = jnp.log(durations.sum() / first_durations.sum())
            elif kind == "transcritical_of_cycles":
                condition = ends[:, self.task.invader].sum()
            else:
                condition = w[len(self.first) - 1] if kind == "cycle" else self._on_multipliers(shots)
            means = ends[:, self.size :].sum(axis=0) / durations.sum()
            return jnp.concatenate([gaps.ravel(), anchors, condition[None], means])

        return field.with_jacobian(all_rows, w)

    def _on_multipliers(self, shots: Shots) -> Array:
        product = jax.lax.scan(
            lambda total, part: (part @ total, None), jnp.eye(len(self.inner) - 1), shots.normal_maps()[1]
        )[0]
        return multiplier_condition(self.task.kind, jnp.linalg.eigvals(product))

    def with_slopes(self, w: Array, jacobian: Array, columns: int) -> Array:
        """The Jacobian with the row of a multiplier's condition, for moves among cycles in the first `columns`.

        Differentiating a multiplier would need second derivatives of the flow, which are singular at a kink. So its
        slope is a central difference along each direction in which the cycle can move.
        """
        if self.task.kind in ("cycle", "homoclinic", "transcritical_of_cycles"):
            return jacobian
        row = len(self.first) - 1
        moves = jnp.linalg.qr(jacobian[:row, :columns].T, mode="complete")[0][:, row:].T
        moves = jnp.pad(moves, ((0, 0), (0, len(w) - columns)))
        ends = w + _DIFFERENCE * jnp.concatenate([moves, -moves])
        plus, minus = jnp.split(
            jax.lax.map(lambda w: self._on_multipliers(self.linear_flow(*self.split(w))[1]), ends), 2
        )
        return jacobian.at[row].set((plus - minus) / (2 * _DIFFERENCE) @ moves)

    def solve(self) -> tuple[Array, Array, Array, Array]:
        """The solution, the rows of `equations` there, their Jacobian, and whether Newton's method converged."""
        n = len(self.first)
        tolerance = 1e-7 if self.task.kind in ("cycle", "homoclinic", "transcritical_of_cycles") else 1e-5

        def iterate(carry: tuple) -> tuple:
            w = carry[0]
            rows, jacobian = self.equations(w)
            jacobian = self.with_slopes(w, jacobian, n)
            step = jnp.linalg.solve(jacobian[:n, :n], -rows[:n])
            size = jnp.max(jnp.abs(step) / (1 + jnp.maximum(-w[:n] - 4, 0)))
            step /= jnp.maximum(1.0, size)
            return w.at[:n].add(step), rows + jacobian[:, :n] @ step, jacobian, size, carry[4] + 1

        w = jnp.append(self.first, 0 * self.base)
        count = n + self.size * (self.task.kind == "cycle")
        start = (w, jnp.zeros(count), jnp.zeros((count, len(w))), jnp.ones(()), 0)
        w, rows, jacobian, size, _ = jax.lax.while_loop(lambda c: (c[3] > tolerance) & (c[4] < 25), iterate, start)
        nodes, _, parameters = self.split(w)
        inside = jnp.all(jax.vmap(lambda u: field.clearance(self.context(parameters), u))(nodes) > -1e-6)
        return w, rows, jacobian, (size <= tolerance) & inside & (jnp.ptp(nodes[:, self.inner], axis=0).max() > 1e-4)

    def extremes(self, w: Array) -> tuple[Array, Array]:
        """The minimum of each state, then the maximum, and their Jacobian. At an extreme its time has no effect."""
        nodes, durations, parameters = self.split(w)
        here, begins = self.context(parameters), jnp.cumsum(durations) - durations
        rate = jax.jit(lambda u: field.field(here, u)[0])

        def place(t: Array) -> tuple[Array, Array]:
            t = t % durations.sum()
            segment = jnp.sum(begins <= t) - 1
            return segment, jnp.maximum(t - begins[segment], 1e-9 * durations[segment])

        def state(t: Array) -> tuple[Array, Array]:
            segment, offset = place(t)
            u, slope = plain_flow(rate, nodes[segment], offset, 1e-11)
            return jax.jvp(lambda u: jnp.stack(field.states(here, u)), (u,), (slope,))

        times = (begins[:, None] + durations[:, None] * np.arange(12)[None] / 12).ravel()
        samples = jax.lax.map(state, times)[0]
        around = jnp.concatenate([times[-1:] - durations.sum(), times, durations.sum()[None]])
        signs, which = np.repeat([-1.0, 1.0], self.size), np.tile(np.arange(self.size), 2)

        def peak_time(task: tuple[Array, Array]) -> Array:
            sign, index = task

            def halve(_: int, ends: Array) -> Array:
                return ends.at[(sign * state(ends.mean())[1][index] <= 0).astype(int)].set(ends.mean())

            return jax.lax.fori_loop(
                0, 30, halve, around[(sign * samples[:, index]).argmax() + np.array([0, 2])]
            ).mean()

        segments, offsets = jax.vmap(place)(jax.lax.map(peak_time, (signs, which)))
        linear, _ = self.linear_flow(nodes[segments], offsets, parameters)

        def values(w: Array) -> Array:
            nodes, _, parameters = self.split(w)
            ends = linear(nodes[segments], offsets, parameters)[:, : self.size]
            return jax.vmap(lambda u, i: jnp.stack(field.states(self.context(parameters), u))[i])(ends, which)

        return field.with_jacobian(values, w)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _first_order(task: CycleTask, values: Array, start: Array, mesh: Array, value: Array) -> tuple[Array, Array]:
    shooting = _Shooting(task, values, start, mesh, value)
    w, rows, jacobian, ok = shooting.solve()
    n = len(shooting.first)
    # At a fold the cycles' own direction leaves the parameter unchanged, so the condition's slopes drop out.
    if task.kind != "fold_of_cycles":
        jacobian = shooting.with_slopes(w, jacobian, len(w))
    moves = jnp.vstack([jnp.linalg.solve(jacobian[:n, :n], -jacobian[:n, n:]), jnp.eye(len(values))]) / shooting.units
    if task.kind == "cycle":
        scale = shooting.context(values).scale
        period, slope = jax.value_and_grad(lambda w: shooting.split(w)[1].sum())(w)
        extremes, slopes = shooting.extremes(w)
        outputs = jnp.concatenate([period[None], scale * rows[n:], extremes])
        slopes = jnp.vstack([slope, scale[:, None] * jacobian[n:], slopes])
    else:
        outputs, slopes = field.with_jacobian(lambda w: shooting.split(w)[2][task.leaf][None], w)
    return jnp.where(ok, outputs, jnp.nan), jnp.where(ok, slopes @ moves, jnp.nan)


@_first_order.defjvp
def _refuse(*_: Any) -> Any:
    raise StoichjaxError("Cycles have first derivatives only. For curvature, take differences of the gradient.")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def locate_cycle(task: CycleTask, values: Array, start: Array, mesh: Array, value: Array) -> Array:
    """For a cycle its period, means, minima and maxima; for a bifurcation its parameter value. NaN if there is none."""
    return _first_order(task, values, start, mesh, value)[0]


@locate_cycle.defjvp
def _implicit(task: CycleTask, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    outputs, jacobian = _first_order(task, *primals)
    return outputs, jacobian @ tangents[0]
