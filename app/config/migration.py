"""Checkpoints of earlier formats, brought up to the present one as they are read."""

import re
from typing import Any

# Format 1 called the model a system, and kept the networks on the method itself.
RENAMED = (
    (r"^(final_)?system\.", r"\1model."),
    (r"^((?:final_)?method)\.twist\.", r"\1.value."),
    (r"^((?:final_)?method)\.", r"\1.twist."),
    (r"\.detection_logit$", ".emissions.0.logit"),
    (r"^(\w+)\.declared\.rates\.named\.", r"\1.emissions.0.named."),
)


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    if content["format_version"] == 1:
        state = {_renamed(name): value for name, value in content["state_dict"].items()}
        # It had no sweeps in continuous time, and a run of it goes on as it began.
        config = content["config"] | {"inference": {"continuous": False, **content["config"]["inference"]}}
        content = content | {"format_version": 2, "state_dict": state, "config": config}
    return content


def _renamed(name: str) -> str:
    for pattern, replacement in RENAMED:
        name = re.sub(pattern, replacement, name)
    return name
