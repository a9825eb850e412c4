"""The latent model: observations, rates, emissions, step kernel, simulation and path density."""
