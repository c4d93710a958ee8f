"""What every result of an analysis shares: it saves itself, and shows itself to xarray."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from mpi4py import MPI

from safem_fenicsx._parallel import on_root
from safem_fenicsx.results._density import Density, density_of, saved_of
from safem_fenicsx.results._report import Reported
from safem_fenicsx.results.files import FilePath, Record, Saved, write_record

if TYPE_CHECKING:
    import xarray


class Result(Reported):
    """One that ``load`` restores. What its ``_content`` holds is part of the file format."""

    _KIND: ClassVar[str]

    def save(self, path: FilePath) -> None:
        """Write all of it to one file, which ``load`` reads. Collective and atomic."""
        record = Record(self._KIND, _converted(self._content(), Density, saved_of))
        on_root(self._ranks, lambda: write_record(path, record))

    def to_xarray(self) -> "xarray.Dataset":
        """Its numbers, with named axes. ``to_dataframe`` goes on to pandas."""
        raise NotImplementedError

    @property
    def _ranks(self) -> MPI.Intracomm:
        raise NotImplementedError

    def _content(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _restored(cls, content: dict[str, Any], comm: MPI.Intracomm) -> Self:
        raise NotImplementedError


def with_densities(content: Any, comm: MPI.Intracomm) -> Any:
    """A file's content, with each saved density made whole."""
    return _converted(content, Saved, lambda saved: density_of(saved, comm))


def attributes(result: object, *names: str) -> dict[str, Any]:
    """Some of a result's, under their names without a leading underscore."""
    return {name.lstrip("_"): getattr(result, name) for name in names}


def _converted(value: Any, kind: type, convert: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _converted(part, kind, convert) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return tuple(_converted(part, kind, convert) for part in value)
    return convert(value) if isinstance(value, kind) else value
