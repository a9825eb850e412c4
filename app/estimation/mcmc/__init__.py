"""The posterior of a declared model's parameters, by Markov chain Monte Carlo."""
