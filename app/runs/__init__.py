"""What the commands do: they wire data, model, method and training together, and fill a run's folder."""
