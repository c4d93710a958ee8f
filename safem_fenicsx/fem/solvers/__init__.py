"""Which linear solver a mesh gets, and the preconditioners that know of the mesh."""
