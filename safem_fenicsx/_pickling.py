"""What a record leaves behind when it is pickled."""

import dataclasses
from typing import Any

from mpi4py import MPI


class Picklable:
    """A dataclass that is pickled without its cached values, and without its communicator.

    The ranks that made it may not exist where it is unpickled, or may not all have it, as after a
    gather. So there it belongs to its own process alone.
    """

    def __getstate__(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {f.name: None if f.name == "_comm" else getattr(self, f.name) for f in fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, **({"_comm": MPI.COMM_SELF} if "_comm" in state else {}))

    def __copy__(self) -> Any:
        return dataclasses.replace(self)  # type: ignore[type-var]
