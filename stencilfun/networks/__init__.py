"""Centralities, diffusion and filters on graphs.

A graph is anything that `stencilfun.operators.Adjacency` takes, or such an operator itself.
Results for a NetworkX graph are dictionaries keyed by its nodes, and otherwise arrays.
"""

from .centrality import estimate_subgraph_centrality, subgraph_centrality, total_communicability
from .filters import filter_bank, heat_kernel
from .local import LocalColumn, exponential_column

__all__ = [
    "LocalColumn",
    "estimate_subgraph_centrality",
    "exponential_column",
    "filter_bank",
    "heat_kernel",
    "subgraph_centrality",
    "total_communicability",
]
