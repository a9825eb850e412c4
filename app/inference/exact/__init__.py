"""Small groups as single Markov chains on their joint states: the likelihood, marginals and histories, exactly."""
