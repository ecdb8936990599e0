"""Densities that are fitted niche by niche (Kinnear 5.2.1)."""

import copy

import torch
from torch import Generator, Tensor

from torchrel.models.densities.base import Density
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.niching.proposal import ProposalModel


def centres(proposal: ProposalModel) -> Tensor:
    """The mean failure of each niche."""
    niche = proposal.data.niche
    return (niche / niche.sum(0)).T @ proposal.data.states.u


def niche_densities(density: Density, proposal: ProposalModel, generator: Generator) -> Blend:
    """A copy of ``density`` for each niche, fitted to that niche's states (5.2.1)."""
    states = proposal.data.states.u
    niche = proposal.data.niche
    parts = [copy.deepcopy(density).fit(states, weights, generator) for weights in niche.T]
    return Blend(parts, proposal.weights)


def defended(density: Density, proposal: ProposalModel) -> Blend:
    """``density``, with two guards against unbounded weights.

    Unit normals on the niches have tails as heavy as the inputs'. A shell through the samples, even
    in all directions, reaches the parts of the region that the chains did not.
    """
    states = proposal.data.states.u
    normals = ShiftedNormals.at(centres(proposal), proposal.weights)
    shell = VMFNMixture().fit(torch.cat([states, -states]))
    # The shell thins out quickly with the dimension, and then only wastes calls.
    return Blend([density, normals, shell], states.new_tensor([0.7, 0.2, 0.3 / states.shape[1]]))
