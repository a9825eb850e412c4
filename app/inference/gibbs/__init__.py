"""Gibbs sampling in continuous time, for declared rates: no time step, and so no bias from one."""
