import numpy as np
import pytest

import stoichjax as sj


@pytest.fixture
def scattered():
    """A model whose parameters all differ, so that no swap goes unseen, and states of its domain as columns."""

    def make(name):
        rng, model = np.random.default_rng(1), sj.model(name)
        if name == "daphnia_competition":
            model = model.replace(K=1)  # At the default, light never limits.
        model = model.replace(**{k: (v or 0.2) * rng.uniform(0.7, 1) for k, v in model.parameters.items()})
        start = model.initial_state()
        states = start[:, None] * np.exp(rng.uniform(-6, 3.5, (len(start), 4000)))
        if (signed := np.array([state.signed for state in model.states])).any():
            states[signed] = rng.normal(size=(signed.sum(), 4000))
        for bound in model.domain(tuple(start)):
            states = states[:, model.domain(tuple(states))[bound] > 0]
        return model, states[:, :400]

    return make
