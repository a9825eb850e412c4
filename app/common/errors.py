"""The errors that commands turn into one message and an exit code."""


class InputError(Exception):
    """A bad config or bad data. The message names the file, row or key, and the remedy."""

    code = 2


class ParticlesDied(InputError):
    """No particle could explain a result. The message names the series, time and node."""


class RunFailed(Exception):
    """The input was good, but the run cannot go on. The message names the cause and what was kept."""

    code = 1


def check_positive(**settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None and not value > 0:
            raise InputError(f"{name} must be above 0, not {value}.")
