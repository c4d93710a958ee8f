"""From a network to the system in independent coordinates that every later stage reads."""
