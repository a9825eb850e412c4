"""A small study for the library."""

import pandas as pd
import torch
from torch_geometric.data import Data

QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu", "devices": 1}
BARE = QUIET | {"logger": False, "enable_checkpointing": False}
JUMPS = [
    {"jump": "S -> I", "rate": 0.1},
    {"jump": "S -> I", "rate": "spread", "contact": "I"},
    {"jump": "I -> S", "rate": 0.4},
]
SIS = {"states": ["S", "I"], "initial": {"S": 0.7, "I": 0.3}, "transitions": JUMPS, "parameters": {"spread": 0.8}}
SEEN = pd.DataFrame({"node": [0, 1, 2, 0, 2], "time": [1, 1, 1, 2, 2], "state": list("ISSSI")})
PATH = Data(edge_index=torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]), num_nodes=3)


def copies(frame, count):
    return pd.concat([frame.assign(series=index) for index in range(count)])
