"""Inference and learning for latent interacting particle systems."""
