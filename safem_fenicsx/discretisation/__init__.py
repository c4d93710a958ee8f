"""What the analyses know of a discretisation."""
