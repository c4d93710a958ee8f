"""Region, box, tree, closure and the DOLFINx mesh."""

from safem_fenicsx.meshing._choice import ON_AXES, Choice, chart_near, charts_for
from safem_fenicsx.meshing._closure import count_simplices
from safem_fenicsx.meshing._dimension import MOST_AXES, require_meshable, require_surveyable
from safem_fenicsx.meshing._distribute import distribute
from safem_fenicsx.meshing._grid import stretch, unstretch
from safem_fenicsx.meshing._layout import (
    Layout,
    TreeMesh,
    build,
    coarsened,
    islands,
    nearest_vertices,
)
from safem_fenicsx.meshing._placement import evenly, fixed_box, given_box, height, place, trail_of
from safem_fenicsx.meshing._plan import MeshPlan, plan_mesh
from safem_fenicsx.meshing._preview import (
    CHECKED_SAMPLES,
    Preview,
    sample,
    survey,
    with_layout,
    within_box,
)
from safem_fenicsx.meshing._region import Region, ellipsoids
from safem_fenicsx.meshing._search import locator
from safem_fenicsx.meshing._simplices import (
    Level,
    Simplices,
    boundary_facets,
    cut_along,
    shared_facets,
)
from safem_fenicsx.meshing._sizing import refined
from safem_fenicsx.meshing._swept import (
    Footprint,
    footprint_of,
    split_at,
    swept_cuboids,
    swept_layout,
)
from safem_fenicsx.meshing.charts._chart import SPECIES, Chart, Charted

__all__ = ["MeshPlan", "plan_mesh"]
