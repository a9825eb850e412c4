"""The paper's experiments, at its own settings."""
