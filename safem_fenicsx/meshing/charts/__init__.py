"""The coordinates that a tree lives in."""
