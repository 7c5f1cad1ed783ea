"""Warm-up: the step size, the metric, the centring and the length of a trajectory."""
