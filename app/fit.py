"""Learn a model's parameters, and its twist, from noisy snapshots."""

from functools import partial

from app.config.cli import config_command
from app.runs.start import start

fit = partial(start, "fit")
main = config_command("fit", __doc__, fit)

if __name__ == "__main__":
    raise SystemExit(main())
