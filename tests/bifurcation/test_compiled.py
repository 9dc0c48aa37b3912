"""The driver in compiled code, against the one on the host and in the layout for accelerators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stoichjax as sj
from stoichjax.bifurcation.continuation import compiled
from stoichjax.bifurcation.continuation.arclength import follow
from stoichjax.bifurcation.diagram.cut import Cut
from stoichjax.bifurcation.family import ModelFamily

pytestmark = pytest.mark.slow


def cut_of_lin():
    return Cut(ModelFamily.of(sj.model("lin"), {"b": (0, 16)}, None), cycles=False, snic=False)


def test_both_drivers_take_the_same_steps():
    cut = cut_of_lin()
    # The branch of the producer alone, from its seed to the kink, at which the host's problem ends.
    (nodes,) = (path.nodes for path in cut.paths if path.face == (1,))
    lengths = np.linalg.norm(np.diff([node.x for node in nodes], axis=0), axis=1)
    seed = next(
        i
        for i in range(1, len(lengths))
        if np.isclose(*lengths[i - 1 : i + 1], rtol=0.02) and lengths[i] < 0.021 and lengths[i] > 0.02
    )
    on_host, _ = follow(nodes[seed], 1000)
    assert len(on_host) > 20
    ours = nodes[seed : seed + len(on_host)]
    assert [node.event for node in ours] == [node.event for node in on_host]
    assert_allclose([node.x for node in ours], [node.x for node in on_host], atol=1e-6)


def test_branches_side_by_side_give_the_same_points(monkeypatch):
    in_turn = cut_of_lin()
    monkeypatch.setattr(compiled, "side_by_side", lambda: True)
    monkeypatch.setattr(compiled, "_CURVES_SIDE_BY_SIDE", 4)
    together = cut_of_lin()
    assert together.notes == []
    assert [found.point.label for found in together.found] == [found.point.label for found in in_turn.found]
    assert_allclose([found.point.value for found in together.found], [found.point.value for found in in_turn.found])
