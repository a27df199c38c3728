"""The shortest command: its weights and its sizes."""

import pytest

from cosda_jax.run.sizes import automatic_scales


@pytest.mark.parametrize(
    ("source", "target", "scales"),
    [
        ((400, 400), (400, 400), (1, 1)),
        ((400, 400), (1600, 400), (1, 0.5)),
        ((1152, 1152), (720, 720), (0.5, 0.8)),
        ((200, 200), (64, 64), (1.28, 2)),
        ((512, 512), (6000, 6000), (1, 1)),
    ],
    ids=["alike", "to the source's side", "large scenes", "small images", "tiles"],
)
def test_automatic_scales(source, target, scales):
    assert automatic_scales(source, target) == scales
