"""The outcome of the paper's test of accuracy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from mpi4py import MPI

from safem_fenicsx.results._density import Density, comm_of
from safem_fenicsx.results._labelled import dataset
from safem_fenicsx.results._report import Report
from safem_fenicsx.results._saving import Result, attributes

if TYPE_CHECKING:
    import xarray

DOUBLED = ("T", "Q", "B", "beta1")  # the settings that the finer solve doubles


@dataclass(frozen=True, eq=False, repr=False)
class AccuracyTest(Result):
    """Two densities in the same box, and how far apart they are. The same on all ranks.

    Attributes:
        coarse: The density with the given settings.
        fine: The density with T, Q, B and beta1 doubled, and one more level.
        difference: The L2 distance between them.
    """

    _KIND = "accuracy test"
    coarse: Density
    fine: Density
    difference: float

    @property
    def relative_difference(self) -> float:
        """``difference`` over ``fine.l2_norm``."""
        return self.difference / self.fine.l2_norm

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the finer density, as ``Density.plot`` does."""
        return self.fine.plot(ax, **options)

    def to_xarray(self) -> "xarray.Dataset":
        """The ``mean`` and ``std`` by solve and species."""
        axes = {"solve": ["coarse", "fine"], "species": self.fine.species}
        both = (self.coarse, self.fine)
        variables = {
            name: (tuple(axes), [[*getattr(p, name).values()] for p in both])
            for name in ("mean", "std")
        }
        return dataset(variables, axes, self.fine.network, difference=self.difference)

    @property
    def _ranks(self) -> MPI.Intracomm:
        return comm_of(self.fine)

    def _content(self) -> dict[str, Any]:
        return attributes(self, "coarse", "fine", "difference")

    @classmethod
    def _restored(cls, content: dict[str, Any], comm: MPI.Intracomm) -> Self:
        return cls(**content)

    def _report(self) -> Report:
        header, *rows = self._rows()
        return Report(self._heading(), header, rows, ())

    def _heading(self) -> str:
        return (
            f"Accuracy test: L2 difference {self.difference:.3g}, which is "
            f"{self.relative_difference:.3g} of the finer density's norm"
        )

    def _rows(self) -> list[tuple[str, ...]]:
        def column(label: str, p: Density) -> list[str]:
            used = p.diagnostics.settings
            doubled = [f"{getattr(used, name):.4g}" for name in DOUBLED]
            return [label, *doubled, str(used.H), f"{p.diagnostics.dofs:,}", f"{p.l2_norm:.4g}"]

        labels = ["", *DOUBLED, "H", "unknowns", "L2 norm"]
        columns = labels, column("coarse", self.coarse), column("fine", self.fine)
        return list(zip(*columns, strict=True))
