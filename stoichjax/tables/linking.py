"""Which columns observe which states."""

from typing import Any

from stoichjax.core.errors import unknown_name
from stoichjax.tables.observations import Observations, Observed


def link(data: Observations, model: Any) -> dict[str, Observed]:
    known = [*model.state_names, *model.derived(tuple(model.initial_state()))]
    for name in data.observe:
        if name not in known:
            raise unknown_name(f"state or derived quantity of {model.name}", name, known)
    found = {name: Observed(name) for name in model.state_names if name in data.columns} | data.observe
    return {name: found[name] for name in known if name in found}
