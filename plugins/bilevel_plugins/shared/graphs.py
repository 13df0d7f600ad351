"""Connected components, by which a problem falls into independent parts."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bilevel_core.plugin import Ints


def components(
    nodes: int, one: NDArray[np.integer], other: NDArray[np.integer]
) -> tuple[int, Ints]:
    """How many the graph with edges from `one` to `other` has, and that of each node."""
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_array((np.ones(len(one)), (one, other)), (nodes, nodes))
    count, label = connected_components(graph, directed=False)
    return count, label.astype(np.int64)
