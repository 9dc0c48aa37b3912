"""Many models that are searched together along one axis: the cells of a scan, or the draws of a posterior."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from stoichjax.bifurcation.family import ModelFamily
from stoichjax.bifurcation.kernels import FaceBatch


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """Each cell is a family with the axis, the faces and the pivots of `family`, and with its own values and scales."""

    family: ModelFamily
    leaves: Float[np.ndarray, "cell leaf"]
    frames: Float[np.ndarray, "cell 3 state"]

    @classmethod
    def only(cls, family: ModelFamily) -> "Cells":
        return cls(family, family.values([0.0])[None], family.frame[None])

    def __len__(self) -> int:
        return len(self.leaves)

    def take(self, cells: Int[np.ndarray, " some"]) -> "Cells":
        return Cells(self.family, self.leaves[cells], self.frames[cells])

    @functools.cached_property
    def leaf(self) -> int:
        """The place of the varying parameter among the leaves."""
        return self.family.leaf(self.family.axes[0].name)

    @functools.cached_property
    def absent(self) -> Bool[np.ndarray, "face state"]:
        """Here a face is an index into those of the family."""
        return np.array([self.family.absent(face) for face in self.family.faces])

    @functools.cached_property
    def resident(self) -> Bool[np.ndarray, "face state"]:
        return ~self.absent & ~np.isin(np.arange(self.absent.shape[1]), self.family.pivots)

    def lanes(
        self, cell: Int[np.ndarray, " lane"], face: Int[np.ndarray, " lane"], position: Float[np.ndarray, " lane"]
    ) -> FaceBatch:
        values = self.leaves[cell]
        values[:, self.leaf] = self.family.axes[0].value(position)
        return FaceBatch(values, self.frames[cell], self.absent[face])
