"""Results on disk: saved results, tables, and files for ParaView."""

from safem_fenicsx.results.files._archive import Saved, refusing_damage, write_saved
from safem_fenicsx.results.files._atomic import FilePath, require_writable, write_whole
from safem_fenicsx.results.files._csv import write_table
from safem_fenicsx.results.files._members import READERS
from safem_fenicsx.results.files._paraview import as_function, for_paraview, require_exportable
from safem_fenicsx.results.files._records import Record, read_record, write_record
