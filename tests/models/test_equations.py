"""Each model against its published equations, written out again in plain Python, at random parameters and states."""

import types

import jax
import numpy as np
import pytest

import stoichjax as sj
from stoichjax.models.catalogue import CATALOGUE
from support import REFERENCE


def pos(z):
    return max(z, 0)


def lotka_volterra(v, x, y):
    return v.alpha * x - v.beta * x * y, v.delta * x * y - v.gamma * y


def rosenzweig_macarthur(v, x, y):
    f = v.k * x / (1 + v.k2 * x)
    return v.r * x - v.b * x**2 - f * y, v.e * f * y - v.d * y


def lke(v, x, y):
    p, f = v.P - v.theta * y, v.c * x / (v.a + x)
    return v.b * x * (1 - x / min(v.K, p / v.q)) - f * y, v.e * min(1, p / x / v.theta) * f * y - v.d * y


def khe_droop(v, x, y, Q):
    f = v.c * x / (v.a + x)
    return (
        v.mu_m * (1 - v.q / Q) * x - v.D * x - f * y,
        v.e * min(1, Q / v.theta) * f * y - v.d * y,
        v.alpha * (v.P_t - Q * x - v.theta * y) - v.mu_m * (Q - v.q),
    )


def khe(v, x, y):
    b, f = v.mu_m - v.D, v.c * x / (v.a + x)
    Q = (v.alpha * (v.P_t - v.theta * y) + v.mu_m * v.q) / (v.alpha * x + v.mu_m)
    nutrient = (x + v.mu_m / v.alpha) / (b / v.mu_m * (v.mu_m / v.alpha + (v.P_t - v.theta * y) / v.q))
    return b * x * (1 - max(x / v.K, nutrient)) - f * y, v.e * min(1, Q / v.theta) * f * y - v.d * y


def lke_two_grazers(v, x, y1, y2):
    p, f1, f2 = v.P - v.s1 * y1 - v.s2 * y2, v.c1 * x / (v.a1 + x), v.c2 * x / (v.a2 + x)
    return (
        v.r * x * (1 - x / min(v.K, p / v.q)) - f1 * y1 - f2 * y2,
        (v.e1 * min(1, p / x / v.s1) * f1 - v.d1) * y1,
        (v.e2 * min(1, p / x / v.s2) * f2 - v.d2) * y2,
    )


def wkl_terms(v, x, y, p, f, g):
    return (
        v.r * x * (1 - x / min(v.K, p / v.q)) - f * y,
        v.e_hat * min(1, p / x / v.theta) * f * y - v.d_hat * y,
        g * x - p / x * f * y - v.d * p,
    )


def wkl(v, x, y, p):
    P = v.T - p - v.theta * y
    return wkl_terms(v, x, y, p, v.c * x / (v.a + x), v.c_hat * P / (v.a_hat + P))


def wkl_full(v, x, y, p, P):
    f, g = v.c * x / (v.a + x), v.c_hat * P / (v.a_hat + P)
    egested = (p / x - v.e_hat * min(v.theta, p / x)) * f * y
    return *wkl_terms(v, x, y, p, f, g), -g * x + v.d * p + v.theta * v.d_hat * y + egested


def wkl_linear(v, x, y, p):
    return wkl_terms(v, x, y, p, v.beta * x, v.alpha * (v.T - p - v.theta * y))


def wkl_qss(v, x, y):
    return wkl_linear(v, x, y, v.alpha * x * (v.T - v.theta * y) / (v.alpha * x + v.beta * y + v.d))[:2]


def daphnia_competition(v, x, y1, y2, p):
    P, f1, f2 = v.T - p - v.theta1 * y1 - v.theta2 * y2, v.c1 * x / (v.a1 + x), v.c2 * x / (v.a2 + x)
    return (
        v.r * x * min(1 - x / v.K, 1 - v.q * x / p) - f1 * y1 - f2 * y2,
        (v.e1 * min(1, p / x / v.theta1) * f1 - v.d1) * y1,
        (v.e2 * min(1, p / x / v.theta2) * f2 - v.d2) * y2,
        v.c_hat * P / (v.a_hat + P) * x - p / x * (f1 * y1 + f2 * y2) - v.d * p,
    )


def mrl(v, x, y):
    Q, f = (v.P - v.theta * y) / x, v.c * x / (v.k + x)
    growth = v.mu / (1 / (1 - x / v.K) + 1 / (1 - v.q / Q))
    return growth * x - f * y, (v.a / (v.a + v.m * Q + 1) * Q / v.theta * f - v.d) * y


def lin(v, P, C, Q):
    f, g = v.alpha * P / (v.h + P), v.b - v.lam * P
    return (
        (g - v.d_P) * P - f * C,
        (min(v.gamma, Q / v.q) * f - v.d_C) * C,
        (v.beta * (v.N_T - v.q * C - Q * P) - Q) * g,
    )


def lin_two_producers(v, P1, P2, C, Q1, Q2):
    g1, g2 = pos(v.b1 - v.lam11 * P1 - v.lam12 * P2), pos(v.b2 - v.lam21 * P1 - v.lam22 * P2)
    Z, N = P1 + P2, Q1 * P1 + Q2 * P2
    M, f = v.N_T - v.q * C - N, v.alpha * Z / (v.h + Z)
    return (
        (g1 - v.d_P1) * P1 - f * C * P1 / Z,
        (g2 - v.d_P2) * P2 - f * C * P2 / Z,
        (min(v.gamma, N / (v.q * Z)) * f - v.d_C) * C,
        (v.beta1 * M - Q1) * g1,
        (v.beta2 * M - Q2) * g2,
    )


def zimmermann(v, P, C, S, p, c, s):
    F = v.k * P * C / (1 + v.k2 * P)
    X1, X3 = v.m1 * pos(P - p / v.theta3), v.m3 * pos(p - v.theta4 * P)
    X2, X4 = v.m2 * pos(C - c / v.theta1), v.m4 * pos(c - v.theta1 * C)
    return (
        v.r * P - v.b * P**2 - F - v.d1 * P - X1,
        v.e1 * F - (v.d2 + v.d3) * C - X2,
        v.d1 * P + v.d2 * C - v.d4 * S + (1 - v.e1) * F + X1 + X2,
        v.mu * P * s - v.d1 * p - F * p / P - X3,
        v.e1 * F * p / P - (v.d2 + v.d3) * c - X4,
        v.IN + v.d1 * p + v.d2 * c - v.d4 * s - v.mu * P * s + (1 - v.e1) * F * p / P + X3 + X4,
    )


def zhang(v, P, p, C, c, S, s):
    F = v.m * P * C / (v.h + P)
    X1, X3 = v.m1 * pos(P - p / v.theta3), v.m3 * pos(p - v.theta4 * P)
    X2, X4 = v.m2 * pos(C - c / v.theta_c), v.m4 * pos(c - v.theta_c * C)
    return (
        v.b * P - v.l * P**2 - F - v.d_p * P - X1,
        v.mu * P * s - v.d_p * p - F * p / P - X3,
        v.e_c * F - (v.d_c + v.d_e) * C - X2,
        v.e_n * F * p / P - (v.d_c + v.d_e) * c - X4,
        v.d_p * P + v.d_c * C - v.d_s * S + (1 - v.e_c) * F + X1 + X2,
        v.IN + v.d_p * p + v.d_c * c - v.d_s * s - v.mu * P * s + (1 - v.e_n) * F * p / P + X3 + X4,
    )


def zhang_4d(v, P, C, p, s):
    F = v.m * P * C / (v.h + P)
    U = F * min(v.e_c, v.e_n * p / P / v.theta_c)
    return (
        v.b * P - v.l * P**2 - F - v.d_p * P,
        U - (v.d_c + v.d_e) * C,
        v.mu * P * s - v.d_p * p - F * p / P,
        v.IN + v.d_p * p + v.d_c * v.theta_c * C - v.d_s * s - v.mu * P * s + F * p / P - v.theta_c * U,
    )


def droop_batch(v, N, x, Q):
    rho, mu = v.v * N / (v.k + N), v.mu * (Q - v.q) / Q
    return -rho * x, mu * x, rho - mu * Q


def droop_chemostat(v, N, x, Q):
    rho, mu = v.v * N / (v.k + N), v.mu * (Q - v.q) / Q
    return v.D * v.N_in - v.D * N - rho * x, (mu - v.D) * x, rho - mu * Q


def rotifer_chemostat_patchy(v, N, A, B, E, J, u_A, u_R):
    mu = v.r / (1 + v.k_N / N)
    eaten = v.g / (1 + (v.k_A / A) ** (v.h_A + 1))
    laid = v.b / (1 + (v.k_E / A * np.exp(-v.felt * u_A)) ** (v.h_E + 1))
    return (
        v.D * v.N_in - v.D * N - v.q * mu * A,
        mu * A - eaten * B - v.w * eaten * J - v.D * A,
        v.mature * J - v.m * B - v.D * B,
        laid * B - v.hatch * E - v.D * E,
        v.hatch * E - v.mature * J - v.m * J - v.D * J,
        -u_A / v.tau_A,
        -u_R / v.tau_R,
    )


def rotifer_chemostat(v, *state):
    return rotifer_chemostat_patchy(types.SimpleNamespace(**vars(v), felt=0, tau_A=1, tau_R=1), *state, 0, 0)[:5]


def bloom_terms(v, x, y, Z, mu, e):
    f = v.c * x * y / (v.a + x)
    return mu * x - v.m * x - f, e * f - v.d * y, v.rho * Z - mu * x, v.m * x + (1 - e) * f + v.d * y - v.rho * Z


def bloom(v, x, y, S, Z):
    return bloom_terms(v, x, y, Z, v.r * S / (v.k + S), v.e)


def bloom_phosphorus(v, x, y, S, Z):
    Q = (v.P - v.theta * y) / (x + Z)
    return bloom_terms(v, x, y, Z, v.r * min(S / (v.k + S), (Q - v.q) / Q), v.e * min(1, Q / v.theta))


def knife_edge(v, x, y):
    Q, f = (v.P - v.theta * y) / x, v.c * x / (v.a + x)
    return (
        v.b * x * (1 - x / min(v.K, (v.P - v.theta * y) / v.q)) - min(f, v.c * v.theta / Q) * y,
        min(v.e * f, f * Q / v.theta, v.e * v.c * v.theta / Q) * y - v.d * y,
    )


def huisman_weissing(v, *state):
    p, numbers = vars(v), range(1, len(state) // 2 + 1)
    N, R = dict(enumerate(state[: len(numbers)], 1)), dict(enumerate(state[len(numbers) :], 1))
    mu = {i: v.r * min(R[j] / (p[f"K{j}_{i}"] + R[j]) for j in numbers) for i in numbers}
    used = {j: sum(p[f"c{j}_{i}"] * mu[i] * N[i] for i in numbers) for j in numbers}
    return *((mu[i] - v.m) * N[i] for i in numbers), *(v.D * (p[f"S{j}"] - R[j]) - used[j] for j in numbers)


huisman_weissing_5x5 = huisman_weissing


# The other forms follow from their parents.


def lin_nonstoichiometric(v, P, C, Q):
    dP, _, dQ = lin(v, P, C, Q)
    return dP, lin(v, P, C, 1e9)[1], dQ


def lin_two_producers_nonstoichiometric(v, P1, P2, C, Q1, Q2):
    dP1, dP2, _, dQ1, dQ2 = lin_two_producers(v, P1, P2, C, Q1, Q2)
    return dP1, dP2, lin_two_producers(v, P1, P2, C, 1e9, 1e9)[2], dQ1, dQ2


def lin_two_producers_nutrient(v, P1, P2, C, N1, N2):
    dP1, dP2, dC, dQ1, dQ2 = lin_two_producers(v, P1, P2, C, N1 / P1, N2 / P2)
    return dP1, dP2, dC, dQ1 * P1 + N1 / P1 * dP1, dQ2 * P2 + N2 / P2 * dP2


def zimmermann_5d(v, P, C, p, c, s):
    return np.delete(zimmermann(v, P, C, 7.0, p, c, s), 2)


def zhang_5d(v, P, p, C, c, s):
    return np.delete(zhang(v, P, p, C, c, 7.0, s), 4)


lin_daphnia, lin_two_producers_daphnia = lin, lin_two_producers


@pytest.mark.parametrize("name", CATALOGUE)
def test_rates_follow_the_equations_on_both_sides_of_every_switch(name, scattered):
    model, states = scattered(name)
    values = types.SimpleNamespace(**model.parameters)
    expected = np.array([globals()[name](values, *state) for state in states.T]).T

    def rates(model):
        if any(state.family for state in model.states):
            return jax.vmap(model.vector_field, 1, 1)(states)
        return model.rates(tuple(states))

    np.testing.assert_allclose(rates(model), expected, rtol=1e-9, atol=1e-13)
    for switch, sides in model.switches:
        for side in sides:
            assert not np.allclose(rates(model.on_branch(**{switch: side})), expected) or (
                model.branch.get(switch) == side
            ), f"the sample never leaves {side}"


def test_what_a_sample_holds():
    patchy = sj.model("rotifer_chemostat_patchy").derived((40.0, 0.5, 6.0, 5.0, 4.0, np.log(3), -np.log(2)))
    assert {name: float(value) for name, value in patchy.items()} == pytest.approx(
        {"algae": 1.5, "rotifers": 5, "eggs": 2.5, "egg_ratio": 0.5}
    )
    for name in ("bloom", "bloom_phosphorus"):
        assert sj.model(name, s=0.01).derived((2.0, 1.0, 7.0, 50.0))["algae"] == pytest.approx(2.5)


@pytest.mark.parametrize("name", ["lin", "lin_two_producers"])
def test_the_daphnia_forms_are_their_parents_in_other_units(name):
    parent, rescaled = sj.model(name), sj.model(f"{name}_daphnia")
    scale = np.array([1 / 3 if state.population else 1 for state in parent.states])
    np.testing.assert_allclose(rescaled.initial_state(), scale * parent.initial_state())
    states = parent.initial_state()[:, None] * np.exp(np.random.default_rng(0).uniform(-3, 1, (len(scale), 50)))
    expected = scale[:, None] * np.array(parent.rates(tuple(states))) / 3
    np.testing.assert_allclose(rescaled.rates(tuple(scale[:, None] * states)), expected, rtol=1e-10)


@pytest.mark.parametrize("name", REFERENCE)
def test_states_and_defaults_are_those_of_the_reference(name):
    model = sj.model(name)
    assert (list(model.state_names), model.parameters) == (REFERENCE[name]["states"], REFERENCE[name]["defaults"])


@pytest.mark.parametrize(
    "name", [name for name in CATALOGUE if name.endswith(("_5d", "_nutrient", "_nonstoichiometric"))]
)
def test_a_form_has_the_defaults_of_its_parent(name):
    form, parent = sj.model(name), sj.model(name.rpartition("_")[0])
    assert form.declared == parent.declared
    start = dict(zip(parent.state_names, parent.initial_state(), strict=True))
    start |= {f"N{i}": start[f"Q{i}"] * start[f"P{i}"] for i in (1, 2) if f"Q{i}" in start}
    assert list(form.initial_state()) == [start[state] for state in form.state_names]


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_equilibria_are_at_rest_and_admitted(name):
    for entry in (entry for entry in REFERENCE[name]["entries"] if entry["kind"] == "equilibria"):
        model = sj.model(name, **entry["params"])
        states = tuple(np.array([point["state"] for point in entry["value"]]).T)
        np.testing.assert_allclose(model.rates(states), 0, atol=1e-7)
        with np.errstate(all="ignore"):
            assert all(np.min(bound) > -1e-8 for bound in (model.region(states) | model.domain(states)).values())


@pytest.mark.filterwarnings("error::stoichjax.StoichjaxWarning")
@pytest.mark.parametrize("name", CATALOGUE)
def test_every_kink_is_named(name):
    # A class is inspected only once, so a new one is needed.
    fresh = type("Fresh", (CATALOGUE[name],), {"__module__": __name__})()
    assert (fresh.switches, fresh._anatomy().staged) == (sj.model(name).switches, sj.model(name)._anatomy().staged)
