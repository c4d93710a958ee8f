"""What the master equation would change in a time, a rate or a weight."""
