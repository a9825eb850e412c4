"""The likelihood of a whole study as a function of the weights: finding its peak, and its intervals."""
