"""Opening a saved result of any kind."""

from typing import Any

from mpi4py import MPI

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import communicator, on_root
from safem_fenicsx.results._accuracy import AccuracyTest
from safem_fenicsx.results._correlation import Correlation
from safem_fenicsx.results._density import Density
from safem_fenicsx.results._evolution import Evolution
from safem_fenicsx.results._fit import Fit
from safem_fenicsx.results._passage import FirstPassage
from safem_fenicsx.results._saving import Result, with_densities
from safem_fenicsx.results._sensitivity import Sensitivity
from safem_fenicsx.results._sensitivity_course import SensitivityCourse
from safem_fenicsx.results._spectrum import Spectrum
from safem_fenicsx.results._sweep import Sweep
from safem_fenicsx.results.files import FilePath, read_record, refusing_damage

_CLASSES: tuple[type[Result], ...] = (
    AccuracyTest,
    Correlation,
    Evolution,
    FirstPassage,
    Fit,
    Sensitivity,
    SensitivityCourse,
    Spectrum,
    Sweep,
)
_KINDS = {kind._KIND: kind for kind in _CLASSES}


def load(path: FilePath, *, comm: MPI.Intracomm | None = None) -> Any:
    """Read any result that its ``save`` wrote, on any number of ranks. Collective.

    Raises:
        SafemError: The file is missing, cut short, damaged, foreign or from a newer release.
    """
    comm = communicator(comm)
    record = on_root(comm, lambda: read_record(path))
    content = with_densities(record.content, comm)
    if record.kind == "density":
        return content
    with refusing_damage(path):
        result = _KINDS[record.kind]._restored(content, comm)
        str(result)  # reads most of it, so that any damage shows here
    return result


def load_density(path: FilePath, *, comm: MPI.Intracomm | None = None) -> Density:
    """Read a saved density; or of a saved evolution, the latest. Collective.

    Raises:
        SafemError: As for ``load``, or the file holds another kind of result.
    """
    result = load(path, comm=comm)
    if isinstance(result, Evolution):
        return result[int(result.times.argmax())]
    if not isinstance(result, Density):
        raise SafemError(f"{path} holds a {result._KIND}, and no density. Read it with safem.load.")
    return result
