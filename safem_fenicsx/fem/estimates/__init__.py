"""Estimates of the error that the mesh makes."""
