"""Gibbs sampling of each node's whole path: compiled and in continuous time for declared rates, else in torch."""
