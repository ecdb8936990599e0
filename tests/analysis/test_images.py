"""A report draws an input that is an image, as it is in its likeliest failure."""

import numpy as np
import pytest

from torchrel.analysis.plots.loads import drawn_image


@pytest.mark.parametrize(
    ("shape", "drawn"),
    [((4, 5), (4, 5)), ((3, 4, 5), (4, 5, 3)), ((4, 5, 3), (4, 5, 3)), ((2, 4, 5), (8, 5))],
)
def test_channels_become_colours_or_are_stacked(shape, drawn):
    found = np.random.default_rng(0).normal(size=(3, *shape)).tolist()
    assert [ax.images[0].get_array().shape for ax in drawn_image("x", found).axes] == [drawn] * 3
