"""Formulas: reading, simplifying, evaluating and differentiating them."""
