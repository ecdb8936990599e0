"""The hill-valley graph, its communities, and the partition that they give (Kinnear 4.3.1)."""

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Generator, Tensor

from torchrel.models.classifiers.base import Classifier
from torchrel.niching.hill_valley import no_ridge
from torchrel.numerics import draws
from torchrel.sampling.points import Margin, Points

if TYPE_CHECKING:
    import networkx as nx


def ridge_free_graph(margin: Margin, nodes: Points) -> "nx.Graph":
    """An edge for each pair with no ridge between them (Eq. 4.27), at a call a pair."""
    import networkx as nx

    pairs = torch.triu_indices(len(nodes), len(nodes), 1, device=nodes.g.device)
    graph = nx.empty_graph(len(nodes))
    graph.add_edges_from(pairs.T[no_ridge(margin, nodes[pairs[0]], nodes[pairs[1]])].tolist())
    return graph


def communities(graph: "nx.Graph", generator: Generator) -> list[list[int]]:
    """The nodes of each community, by asynchronous label propagation. The largest comes first."""
    from networkx.algorithms.community import asyn_lpa_communities

    found = asyn_lpa_communities(graph, seed=draws.seed(generator))
    return sorted(map(sorted, found), key=lambda nodes: (-len(nodes), nodes))


def labelled(
    margin: Margin, nodes: Points, groups: list[list[int]], extra: Points
) -> tuple[Tensor, Tensor]:
    """Training points and their groups: the nodes, and the extra points that one group holds.

    A graph costs the square of its size, and so is too small to train on in many dimensions. An
    extra point costs a call a group, against that group's lowest node.
    """
    lowest = nodes[[rows[int(nodes.g[rows].argmin())] for rows in groups]]
    held = torch.stack([no_ridge(margin, extra, lowest[[k]]) for k in range(len(groups))])
    clear = held.sum(0) == 1
    u = [torch.cat([nodes.u[rows], extra.u[held[k] & clear]]) for k, rows in enumerate(groups)]
    return torch.cat(u), torch.repeat_interleave(held.long().new_tensor([len(x) for x in u]))


def join_clusters(margin: Margin, points: Points, labels: Tensor) -> Tensor:
    """Labels that join each cluster to the first one that no ridge parts it from."""
    clusters = torch.arange(int(labels.max()) + 1, device=labels.device)
    norms = points.u.norm(dim=1).where(labels == clusters[:, None], torch.inf)
    nearest = points[norms.argmin(1)]
    joined = clusters.clone()
    while len(clusters) > 1:
        first = clusters[:1]
        others = clusters[1:]
        same = no_ridge(margin, nearest[first], nearest[others])
        joined[others[same]] = first
        clusters = others[~same]
    return joined[labels]


@dataclass(frozen=True)
class Partition:
    """Cells that fill the space: each point belongs to the classifier with the highest logit."""

    classifiers: list[Classifier]

    @staticmethod
    def fit(classifier: Classifier, u: Tensor, labels: Tensor) -> "Partition":
        """One copy of the classifier for each label, against the others."""
        return Partition([copy.deepcopy(classifier).fit(u, labels == k) for k in labels.unique()])

    def __len__(self) -> int:
        return len(self.classifiers)

    def __call__(self, u: Tensor) -> Tensor:
        with torch.no_grad():
            return torch.stack([classifier(u) for classifier in self.classifiers]).argmax(0)
