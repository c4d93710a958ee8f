"""Reading SBML and Antimony models into networks."""
