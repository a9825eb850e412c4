"""Draw exact paths at the model's parameters, and observations that app.fit reads."""

from functools import partial

from app.config.cli import config_command
from app.runs.start import start

simulate = partial(start, "simulate")
main = config_command("simulate", __doc__, simulate)

if __name__ == "__main__":
    raise SystemExit(main())
