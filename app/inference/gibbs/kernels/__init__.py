"""Redrawing one node's whole path, exactly, given the paths of all the others.

Between two of its neighbours' jumps the node is a Markov chain with constant rates. Its state also sets the
neighbours' rates, so staying in a state is weighed by their survival, and each of their jumps by its rate. The kernels
cut time into such *segments*, and run the forward-backward algorithm over them by uniformisation. The
scheme is that of El-Hay, Friedman and Kupferman (2008); see also Rao and Teh (2013).

With a response, a neighbour's rate depends on its other neighbours too, so their jumps cut the segments as well.

An inverse temperature `beta` below 1 mixes what each node feels with a fixed reference. At 0 the nodes are independent.
"""
