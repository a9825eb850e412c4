"""The `network` section of a config."""

from dataclasses import dataclass

from app.config.option import option


@dataclass
class NetworkOptions:
    encoder: str = option("sparse", "transformer: the paper's dense encoder.", choices=("sparse", "transformer"))
    width: int = option(32, "Width of a node's embedding.", at_least=1)
    layers: int = option(2, "Rounds of message passing or attention.", at_least=1)
    table_width: int = option(16, "TwistNet: width of the pooled table.", at_least=1)
    aggregator_width: int = option(0, "TwistNet: hidden units on that table; 0: it is the hidden layer.", at_least=0)
    linear_term: bool = option(True, "TwistNet: let one pooled channel bypass the MLP.")
    pair_rank: int = option(4, "TwistNet with the guide: rank of the terms on edges; 0: none.", at_least=0)
    pooling: str = option(
        "sum",
        "nasx, tag-dre: sum the nodes' own states' outputs, or average all, as the paper.",
        choices=("sum", "mean"),
    )
    results_ahead: int = option(2, "How many of each node's coming results the encoder sees.", at_least=1)
    node_features: bool = option(False, "Show the encoder the nodes' feature vectors.")
    heads: int = option(4, "transformer: attention heads.", at_least=1)
    edge_width: int = option(8, "transformer: width of an edge's embedding.", at_least=1)
    global_width: int = option(32, "transformer: width of the graph's embedding.", at_least=1)
