"""Twisted sequential Monte Carlo, and the guide and mean-field on the same time grid."""
