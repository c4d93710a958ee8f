"""Counted species coupled to continuous ones: a layer of one shared mesh for each whole state."""
