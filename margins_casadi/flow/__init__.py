"""From a parameter value to a trajectory, its fate and its derivatives."""
