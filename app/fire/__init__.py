"""The wildfire model: its rates, its networks and its tasks, on the same engine as every other model."""
