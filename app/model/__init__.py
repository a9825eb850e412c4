"""The latent system: observations, rates, emissions, step kernel, simulation and path density."""
