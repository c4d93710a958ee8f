"""The parameters of the method."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx._errors import SafemError

_CHOICES = {
    "sampler": ("gillespie", "tau", "langevin", "partitioned"),
    "axes": ("species", "dynamics"),
    "grading": ("sqrt", "linear"),
    "diagonal": ("oriented", "fixed"),
    "refinement": ("tight", "paper"),
    "solver": ("direct", "mixed", "iterative"),
}
_PAPER = {
    "sampler": "gillespie",
    "degree": 1,
    "grading": "linear",
    "diagonal": "fixed",
    "refinement": "paper",
    "far_cells": True,
    "adapt": False,
    "solver": "direct",
}
MAX_LEVELS = 18
DEFAULT_TOL = 1e-2
_LEAST_TOL = 1e-10
_WIDEST = 2.0**53  # a range is a molecule at least, and no count is higher than this


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a density is computed. Whatever is left unset is chosen automatically.

    Attributes:
        starts: Where the runs start: dicts of counts by species, or rows of coordinates.
        T: Length of each run after its burn-in, in the model's time.
        Q: Samples per unit time.
        B: Length of the burn-in.
        sampler: "gillespie", "tau" (tau-leaping), "partitioned" or "langevin".
        samples: Your own samples, in place of runs: a ``Samples`` record, a dict of counts by
            species, or an array (n, coordinates).
        beta1: Radii of the ellipsoids about the samples, as a fraction of each species' range.
        beta2: Margin of the box beyond the samples, as a fraction of each species' range.
        box: The box itself, as ``{species: (lower, upper)}``. It is never grown.
        H: Levels of the tree: one number, or one for each coordinate.
        max_cuboids: Refinement stops before the tree has more cuboids than this.
        degree: Polynomial degree, 1 to 4.
        axes: The tree lies along the "species", or in coordinates that follow the "dynamics".
        grading: Cuboids are halved in the square root of the counts ("sqrt") or in the counts
            ("linear").
        diagonal: The path diagonal follows the noise ("oriented") or is "fixed".
        refinement: Split cuboids that meet the region ("tight"), or also those within their own
            size of it ("paper").
        far_cells: Whether to mesh the whole box, and not only the cuboids that meet the region.
        adapt: Whether to refine until the tolerance is met. Unset, it is True unless ``H`` is set.
        solver: MUMPS in double ("direct") or single ("mixed") precision, or "iterative". The
            last two fall back on the first.
        memory: Budget in bytes for all ranks of a machine; unset, 70% of what is available.
        petsc_options: Overrides for PETSc and SLEPc, such as ``{"mat_mumps_icntl_14": 80}``.
    """

    starts: Sequence[Mapping[str, float]] | Sequence[Sequence[float]] | np.ndarray | None = None
    T: float | None = None
    Q: float | None = None
    B: float | None = None
    sampler: str | None = None
    samples: Any = dataclasses.field(default=None, repr=False, compare=False)
    beta1: float | None = None
    beta2: float | None = None
    box: Mapping[str, tuple[float, float]] | None = None
    H: int | tuple[int, ...] | None = None
    max_cuboids: int | None = None
    degree: int | None = None
    axes: str | None = None
    grading: str | None = None
    diagonal: str | None = None
    refinement: str | None = None
    far_cells: bool | None = None
    adapt: bool | None = None
    solver: str | None = None
    memory: float | None = None
    petsc_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("T", "Q", "B", "beta1", "beta2", "memory"):
            if (value := getattr(self, name)) is not None:
                require_positive(name, value, or_zero=name in ("B", "beta2"))
                if name.startswith("beta") and value > _WIDEST:
                    raise SafemError(
                        f"{name}={value!r:.20} reaches beyond all counts. It is a fraction of each "
                        "species' range, such as 0.1."
                    )
                if not isinstance(value, int | float):  # the compiled runs take no other kind
                    object.__setattr__(self, name, float(value))
        if isinstance(self.H, list | np.ndarray):
            H = self.H.tolist() if isinstance(self.H, np.ndarray) else self.H
            object.__setattr__(self, "H", tuple(H) if isinstance(H, list) else H)
        require_plain("starts", self.starts)
        require_plain("samples", self.samples)
        require_plain("box", self.box)
        if self.H is not None:
            for levels in self.H if isinstance(self.H, tuple) else (self.H,):
                require_integer("H", "None" if levels is None else levels, 0, MAX_LEVELS)
        require_integer("degree", self.degree, 1, 4)
        require_integer("max_cuboids", self.max_cuboids, 1, math.inf)
        for name, choices in _CHOICES.items():
            choice = getattr(self, name)
            if not (choice is None or (isinstance(choice, str) and choice in choices)):
                raise SafemError(
                    f"{name}={getattr(self, name)!r} is not known. "
                    f"Use one of {', '.join(map(repr, choices))}, or leave it unset."
                )
        for name in ("far_cells", "adapt"):
            require_flag(name, getattr(self, name), or_none=True)
        for name in ("box", "petsc_options"):
            value = getattr(self, name)
            if value is not None:
                if not isinstance(value, Mapping):
                    raise SafemError(f"{name} must be a dict, not {value!r}.")
                object.__setattr__(self, name, dict(value))

    @classmethod
    def paper(cls, **values: Any) -> "Settings":
        """The published method, with the given T, Q, B, beta1, beta2, H or other settings.

        It uses Gillespie runs, P1 on the whole box, equal halving in counts, one fixed diagonal,
        the paper's refinement rule, no adaptation, and MUMPS in double precision.
        """
        return cls(**{**_PAPER, "beta1": 0.01, "beta2": 0.55, "H": 6, **values})

    def replace(self, **values: Any) -> "Settings":
        """A copy with some settings changed."""
        return dataclasses.replace(self, **values)

    def __repr__(self) -> str:
        shown = ((f.name, getattr(self, f.name)) for f in dataclasses.fields(self) if f.repr)
        return f"Settings({', '.join(f'{k}={v!r}' for k, v in shown if v is not None)})"


def with_defaults(settings: Settings) -> Settings:
    """Fill in the choices that need no samples."""
    defaults = {
        "degree": 4,
        "grading": "sqrt",
        "diagonal": "oriented",
        "refinement": "tight",
        "far_cells": False,
        "adapt": settings.H is None,
    }
    return settings.replace(**{k: v for k, v in defaults.items() if getattr(settings, k) is None})


def check_arguments(tol: Any, seed: Any, settings: Any) -> None:
    """Refuse a tolerance, seed or settings record of the wrong kind."""
    if not isinstance(settings, Settings | None):
        raise SafemError(f"settings must be a Settings record, not {settings!r}.")
    if tol is not None and not (is_finite(tol) and _LEAST_TOL <= float(tol) < 1):
        raise SafemError(f"tol must be a number from {_LEAST_TOL:g} to below 1, not {tol!r}.")
    require_integer("seed", "None" if seed is None else seed, 0, math.inf)


def is_finite(value: Any) -> bool:
    """Whether a value is a real number that a double can hold. A truth value is none."""
    try:
        return (
            isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
        )
    except OverflowError:
        return False


def require_plain(name: str, value: Any) -> None:
    """Refuse arrays, in lists and dicts too, that would lose their meaning as floats."""
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        if not set(map(type, items)) <= {int, float, np.int64, np.float64}:
            for item in items:
                require_plain(name, item)
    elif np.ma.is_masked(value):
        raise SafemError(
            f"Some entries of {name} are masked, and the values under the mask would be read. "
            "Leave those entries out, as the array's compressed() does."
        )
    elif getattr(getattr(value, "dtype", None), "kind", None) in ("c", "m", "M"):
        raise SafemError(f"Give {name} as real numbers, not as {value.dtype}.")


def require_flag(name: str, value: Any, *, or_none: bool = False) -> None:
    """Refuse anything but a truth value. A text such as "no" would pass for True."""
    if not (isinstance(value, bool | np.bool_) or (or_none and value is None)):
        raise SafemError(f"{name} must be True or False, not {value!r}.")


def require_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    """Refuse anything but None or a finite number above zero."""
    if value is None:
        return
    if not (is_finite(value) and (value > 0 or (or_zero and value == 0))):
        wanted = "zero or a positive number" if or_zero else "a positive number"
        raise SafemError(f"{name} must be {wanted}, not {value!r}.")


def require_integer(name: str, value: Any, least: int, most: float) -> None:
    """Refuse anything but None or a whole number in the range."""
    if value is None:
        return
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and least <= value <= most):
        span = f"from {least} to {most}" if math.isfinite(most) else f"of {least} or more"
        raise SafemError(f"{name} must be a whole number {span}, not {value!r}.")
