"""The errors that commands turn into one message and an exit code."""


class InputError(Exception):
    """A bad config or bad data. The message names the file, row or key, and the remedy."""


class ParticlesDied(InputError):
    """No particle could explain a result. The message names the series, time and node."""


class RunFailed(Exception):
    """The input was good, but the run cannot go on. The message names the cause and what was kept."""
