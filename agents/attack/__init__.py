"""A search for trajectories that enter the keep-out from a start that the shield certified."""
