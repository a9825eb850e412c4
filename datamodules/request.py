"""What training asks of a data module."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
    """The `position`-th batch of a stream, of so many `series` or else of about so many `nodes`."""

    iteration: int
    stream: int
    position: int
    series: int | None
    nodes: int
    repeat: bool  # whether a small study may appear several times in one batch
