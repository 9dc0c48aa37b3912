"""Names for annotations. These recipes use the public interface alone, in which results have no class to import."""

from typing import Any, TypeAlias

Run: TypeAlias = Any
"""What `sj.simulate` returns."""

Diagram: TypeAlias = Any
"""What `sj.bifurcations` returns for one range."""

Plane: TypeAlias = Any
"""What `sj.bifurcations` returns for two ranges."""

Item: TypeAlias = Any
"""An entry of a result's list: an equilibrium, a cycle, or a point or branch of a diagram."""
