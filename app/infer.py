"""Compute the posterior and the likelihood at given parameters."""

from functools import partial

from app.config.cli import config_command
from app.runs.start import start

infer = partial(start, "infer")
main = config_command("infer", __doc__, infer)

if __name__ == "__main__":
    raise SystemExit(main())
