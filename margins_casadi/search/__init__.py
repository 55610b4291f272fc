"""The searches for the recovery boundary."""
