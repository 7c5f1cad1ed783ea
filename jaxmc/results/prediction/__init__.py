"""A fit's draws, carried to other arguments of its model."""
