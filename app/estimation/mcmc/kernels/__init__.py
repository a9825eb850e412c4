"""Kernels for the posterior of the parameters."""
