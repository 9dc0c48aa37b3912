"""The shooting equations, on a flow with a closed form: a rotation whose radius r obeys r' = r (p - r^2)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stoichjax  # noqa: F401  It turns on float64.
from stoichjax.bifurcation.cycles.shooting import NormalMaps, Segments, matching_conditions, slides

DURATIONS = 2 * np.pi * np.array([0.1, 0.3, 0.15, 0.25, 0.2])
PHASES = np.cumsum(DURATIONS) - DURATIONS
P = 0.25
NODES = np.sqrt(P) * np.column_stack([np.cos(PHASES), np.sin(PHASES)])
UNKNOWNS = np.concatenate([NODES.ravel(), np.log(DURATIONS), [P]])


def flow(start, t, p):
    square = start @ start
    stretch = jnp.sqrt(p / (square + (p - square) * jnp.exp(-2 * p * t)))
    return stretch * jnp.array([[jnp.cos(t), -jnp.sin(t)], [jnp.sin(t), jnp.cos(t)]]) @ start


@jax.jit
def exact_segments():
    def segment(start, t):
        by_start, end_rate, by_p = jax.jacfwd(flow, (0, 1, 2))(start, t, P)
        return Segments(flow(start, t, P), by_start, by_p[:, None], jax.jacfwd(flow, 1)(start, 0.0, P), end_rate)

    return jax.vmap(segment)(NODES, DURATIONS)


@jax.jit
@jax.jacfwd
def jacobian_of_gaps(unknowns):
    nodes = unknowns[:10].reshape(5, 2)
    ends = jax.vmap(flow, (0, 0, None))(nodes, jnp.exp(unknowns[10:15]), unknowns[15])
    return (ends - jnp.roll(nodes, -1, axis=0)).ravel()


def everything(segments):
    gaps, jacobian = matching_conditions(segments, NODES, DURATIONS)
    return gaps, jacobian, slides(segments.start_rate, DURATIONS, 1), NormalMaps.of(segments).multipliers()


@pytest.mark.parametrize("traced", [False, True])
def test_the_equations_on_the_host_and_traced(traced):
    segments = jax.tree.map(np.asarray, exact_segments())
    gaps, jacobian, moves, multipliers = (jax.jit(everything) if traced else everything)(segments)
    assert_allclose(gaps, 0, atol=1e-14)
    assert_allclose(jacobian, jacobian_of_gaps(UNKNOWNS), atol=1e-13)
    # A slide along the orbit opens no gap, and the slides are independent.
    assert_allclose(np.asarray(jacobian) @ np.asarray(moves).T, 0, atol=1e-13)
    assert np.linalg.matrix_rank(moves) == 5
    assert_allclose(multipliers, [np.exp(-4 * np.pi * P)], rtol=1e-12)


@pytest.mark.parametrize("growth", [1e3, 1e12, 1e40, 1e250])
def test_multipliers_near_one_survive_beside_a_huge_one(growth):
    """The maps are made from their multipliers, in a random frame at each node."""
    count = 64
    turn = 0.3 / count
    each = np.diag(np.array([growth, 1.5, 0.8, 0.8, 1e-30]) ** (1 / count))
    each[2:4, 2:4] = each[2, 2] * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(count, 5, 5))).Q @ (np.eye(5) + 0.5 * np.eye(5, k=1))
    maps = np.roll(frames, -1, axis=0) @ each @ np.linalg.inv(frames)
    found = np.sort_complex(NormalMaps(frames, maps).multipliers())
    assert found == pytest.approx([0, 0.8 * np.exp(-0.3j), 0.8 * np.exp(0.3j), 1.5, growth], rel=1e-7, abs=1e-9)
