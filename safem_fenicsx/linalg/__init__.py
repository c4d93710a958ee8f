"""Linear algebra on PETSc and SLEPc, which knows nothing of meshes."""
