"""The usual ways to map a model: integrate every cell to t = 2000, in log populations, at rtol 1e-6."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.np.unsafe.ndarray import to_fixed_tuple
from scipy.integrate import solve_ivp

import stoichjax as sj

END = 2000.0
RTOL = 1e-6
ATOL = 1e-8
FIRST_STEP = 0.01
MAX_STEPS = 100_000
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
Peer = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Takes one row of parameters for each cell, and gives the end states and the counts of steps."""

# States and parameters are tuples, which numba keeps in registers. With arrays the loop is several times slower.
kernel = numba.njit(fastmath=True, error_model="numpy")


@kernel
def _lin(z: tuple, p: tuple) -> tuple:
    alpha, h, gamma, q, d_C, N_T, b, lam, d_P, beta = p
    P, C, Q = np.exp(max(z[0], -150.0)), np.exp(max(z[1], -150.0)), z[2]
    g = b - lam * P
    k = alpha / (h + P)
    return g - d_P - k * C, min(gamma, Q / q) * k * P - d_C, (beta * (N_T - q * C - Q * P) - Q) * g


@kernel
def _two_producers(z: tuple, p: tuple) -> tuple:
    alpha, h, gamma, q, d_C, N_T, b1, b2, lam11, lam12, lam21, lam22, d_P1, d_P2, beta1, beta2 = p
    P1, P2, C, Q1, Q2 = np.exp(max(z[0], -150.0)), np.exp(max(z[1], -150.0)), np.exp(max(z[2], -150.0)), z[3], z[4]
    g1, g2 = max(b1 - lam11 * P1 - lam12 * P2, 0.0), max(b2 - lam21 * P1 - lam22 * P2, 0.0)
    N = Q1 * P1 + Q2 * P2
    k = alpha / (h + P1 + P2)
    M = N_T - q * C - N
    food = min(gamma * (P1 + P2), N / q)
    return g1 - d_P1 - k * C, g2 - d_P2 - k * C, food * k - d_C, (beta1 * M - Q1) * g1, (beta2 * M - Q2) * g2


@kernel
def _plus(y: tuple, a: float, k: tuple) -> tuple:
    """y + a k."""
    for i in range(len(y)):
        y = tuple_setitem(y, i, y[i] + a * k[i])
    return y


RATES = {"lin": _lin, "lin_two_producers": _two_producers}


def _start(model: sj.Model) -> tuple[np.ndarray, np.ndarray]:
    """Which states are logged, and the start in those coordinates."""
    logged = np.array([state.population for state in model.states])
    start = model.initial_state()
    return logged, np.where(logged, np.log(start), start)


def numba_loop(model: sj.Model) -> Peer:
    """A hand-written Tsit5 loop, in parallel over cells."""
    rates = RATES[model.name]
    logged, start = _start(model)
    width = len(model.parameters)
    n = len(start)
    a, b, c, d, e, f = (tuple(row) for row in diffrax.Tsit5.tableau.a_lower)
    w = tuple(diffrax.Tsit5.tableau.b_error)
    first = tuple(start)

    @kernel
    def solve(row: np.ndarray, end: np.ndarray) -> int:
        p = to_fixed_tuple(row, width)
        z = first
        t = 0.0
        dt = FIRST_STEP
        steps = 0
        k1 = rates(z, p)
        while t < END and steps < MAX_STEPS:
            dt = min(dt, END - t)
            k2 = rates(_plus(z, dt * a[0], k1), p)
            k3 = rates(_plus(_plus(z, dt * b[0], k1), dt * b[1], k2), p)
            k4 = rates(_plus(_plus(_plus(z, dt * c[0], k1), dt * c[1], k2), dt * c[2], k3), p)
            k5 = rates(_plus(_plus(_plus(_plus(z, dt * d[0], k1), dt * d[1], k2), dt * d[2], k3), dt * d[3], k4), p)
            early = _plus(_plus(_plus(z, dt * e[0], k1), dt * e[1], k2), dt * e[2], k3)
            k6 = rates(_plus(_plus(early, dt * e[3], k4), dt * e[4], k5), p)
            early = _plus(_plus(_plus(z, dt * f[0], k1), dt * f[1], k2), dt * f[2], k3)
            new = _plus(_plus(_plus(early, dt * f[3], k4), dt * f[4], k5), dt * f[5], k6)
            k7 = rates(new, p)
            error = 1e-30
            for i in range(n):
                slip = w[0] * k1[i] + w[1] * k2[i] + w[2] * k3[i] + w[3] * k4[i] + w[4] * k5[i] + w[5] * k6[i]
                error += (dt * (slip + w[6] * k7[i]) / (ATOL + RTOL * max(abs(z[i]), abs(new[i])))) ** 2 / n
            if error <= 1:
                z = new
                k1 = k7
                t += dt
            dt *= min(10.0, max(0.2, 0.9 * error**-0.1))
            steps += 1
        for i in range(n):
            end[i] = z[i]
        return steps

    @numba.njit(parallel=True)
    def run(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = np.empty((len(rows), n))
        steps = np.zeros(len(rows))
        for cell in numba.prange(len(rows)):
            steps[cell] = solve(rows[cell], ends[cell])
        return ends, steps

    def peer(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Small shares keep both costly and cheap cells spread over the cores.
        with numba.parallel_chunksize(16):
            ends, steps = run(rows)
        return np.where(logged, np.exp(ends), ends), steps

    return peer


def plain_vmap(model: sj.Model, batch: int) -> Peer:
    """`jit(vmap(diffeqsolve))`, on all cells at once or, which is faster, on smaller batches of them in threads."""
    logged, start = _start(model)

    def field(t: jax.Array, z: jax.Array, row: jax.Array) -> jax.Array:
        state = jnp.where(logged, jnp.exp(jnp.maximum(z, -150.0)), z)
        rates = model.replace(**dict(zip(model.parameters, row, strict=True))).vector_field(state)
        return rates / jnp.where(logged, state, 1.0)

    @jax.jit
    @jax.vmap
    def run(row: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, END, FIRST_STEP, start, row,
            stepsize_controller=diffrax.PIDController(RTOL, ATOL), max_steps=MAX_STEPS, throw=False,
        )  # fmt: skip
        return jnp.where(logged, jnp.exp(solution.ys[0]), solution.ys[0]), solution.stats["num_steps"]

    def peer(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with ThreadPoolExecutor(CORES) as pool:
            parts = pool.map(lambda at: jax.device_get(run(rows[at : at + batch])), range(0, len(rows), batch))
            ends, steps = zip(*parts, strict=True)
        return np.concatenate(ends), np.concatenate(steps)

    return peer


def lsoda(model: sj.Model) -> Peer:
    """SciPy's LSODA on one core, calling the compiled rates."""
    rates = RATES[model.name]
    logged, start = _start(model)
    width = len(model.parameters)
    n = len(start)

    @kernel
    def field(t: float, z: np.ndarray, row: np.ndarray) -> tuple:
        return rates(to_fixed_tuple(z, n), to_fixed_tuple(row, width))

    def peer(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        runs = [solve_ivp(field, (0, END), start, "LSODA", args=(row,), rtol=RTOL, atol=ATOL) for row in rows]
        ends = np.array([run.y[:, -1] for run in runs])
        return np.where(logged, np.exp(ends), ends), np.array([len(run.t) for run in runs])

    return peer
