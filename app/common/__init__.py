"""What every package may use: errors, safe writes, seeds and labels."""
