"""The wake-sleep LightningModule, its callbacks, metrics and checkpoints."""
