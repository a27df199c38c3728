"""Generates street scenes in two domains, by day and at dusk, for the demo and the tests."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from cosda_jax.classes import CITYSCAPES

NAMES = ("road", "sidewalk", "building", "vegetation", "sky", "person", "car")
_ROAD, _SIDEWALK, _BUILDING, _VEGETATION, _SKY, _PERSON, _CAR = range(len(NAMES))
_PAINT = np.array(
    [
        (95, 95, 102), (178, 168, 155), (165, 115, 90), (65, 140, 60),
        (140, 190, 240), (225, 70, 130), (45, 75, 185),
    ]
)  # fmt: skip
_GRAIN = np.array([4, 6, 5, 24, 1, 5, 3])
_DUSK_GRAIN = np.array([4, 24, 5, 10, 1, 5, 3])
_DUSK_LIGHT, _DUSK_HAZE = np.array([0.62, 0.42, 0.4]), np.array([42, 14, 38])


def write_scenes(
    folder: Path, count: int, size: tuple[int, int], *, dusk: bool, seed: int, labels: bool = True
) -> None:
    """Writes `count` scenes to `folder`/images, and their labels to `folder`/labels."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        image, label = _draw_scene(rng, size, dusk)
        if dusk:
            image = image * _DUSK_LIGHT * rng.uniform(0.85, 1.15) + _DUSK_HAZE
            image += rng.normal(0, 4, image.shape)
        files = {"images": image, "labels": label} if labels else {"images": image}
        for kind, pixels in files.items():
            (folder / kind).mkdir(parents=True, exist_ok=True)
            picture = Image.fromarray(pixels.clip(0, 255).astype(np.uint8))
            picture.save(folder / kind / f"{index:04d}.png")


def classes_file_text() -> str:
    """Returns the scenes' classes file, with the colours of Cityscapes."""
    colors = dict(zip(CITYSCAPES.names, CITYSCAPES.colors, strict=True))
    return "".join(f"{name} #{bytes(colors[name]).hex()}\n" for name in NAMES)


def _draw_scene(
    rng: np.random.Generator, size: tuple[int, int], dusk: bool
) -> tuple[np.ndarray, np.ndarray]:
    """At dusk windows are lit, roads have markings, sidewalks are cobbled, and it rains."""
    image, label = Image.new("RGB", size), Image.new("L", size)
    window, cab = (1.7, 1.9) if dusk else (0.55, 0.7)

    def draw(shape: str, kind: int, *points: float, shade: float = 1) -> None:
        """Coordinates are shares of the width and the height."""
        corners = (np.reshape(points, (-1, 2)) * size).ravel().tolist()
        color = (_PAINT[kind] + rng.normal(0, 9, 3)) * shade
        getattr(ImageDraw.Draw(image), shape)(corners, tuple(color.clip(0, 255).astype(int)))
        getattr(ImageDraw.Draw(label), shape)(corners, kind)

    horizon, centre = rng.uniform(0.45, 0.6), rng.uniform(0.35, 0.65)
    draw("rectangle", _SKY, 0, 0, 1, horizon)
    for left in rng.uniform(-0.1, 0.9, 5):
        right, top = left + rng.uniform(0.12, 0.25), rng.uniform(0.02, horizon - 0.2)
        draw("rectangle", _BUILDING, left, top, right, horizon)
        for x in np.arange(left + 0.02, right - 0.03, 0.045):
            for y in np.arange(top + 0.04, horizon - 0.06, 0.1):
                draw("rectangle", _BUILDING, x, y, x + 0.018, y + 0.045, shade=window)
    draw("rectangle", _SIDEWALK, 0, horizon, 1, 1)
    draw("polygon", _ROAD, centre - 0.06, horizon, centre + 0.06, horizon, 1.05, 1, -0.05, 1)
    for y in np.arange(horizon + 0.06, 0.95, 0.12) if dusk else ():
        x, half = centre + (0.5 - centre) * (y - horizon) / (1 - horizon), 0.2 * (y - horizon)
        draw("rectangle", _ROAD, x - half, y, x + half, y + 0.04, shade=1.9)
    for x, radius in zip(rng.random(3), rng.uniform(0.05, 0.1, 3), strict=True):
        draw("ellipse", _VEGETATION, x - radius, horizon - 4 * radius, x + radius, horizon + 0.04)
    for nearness in np.sort(rng.uniform(0.3, 1, 4)):
        y = horizon + nearness * (0.95 - horizon)
        if rng.random() < 0.55:
            x, half = centre + nearness * rng.uniform(-0.35, 0.35), 0.12 * nearness
            draw("rectangle", _CAR, x - half, y - 1.4 * half, x + half, y)
            draw("rectangle", _CAR, x - half / 2, y - 2.3 * half, x + half / 2, y - half, shade=cab)
        else:
            x, half = rng.uniform(0.05, 0.95), 0.035 * nearness
            draw("rectangle", _PERSON, x - half, y - 9 * half, x + half, y)
            draw("ellipse", _PERSON, x - 0.7 * half, y - 12 * half, x + 0.7 * half, y - 9 * half)
    for x, y in rng.random((40 * dusk, 2)) * size:
        ImageDraw.Draw(image).line((x, y, x - 2, y + 7), (200, 205, 215))
    classes = np.asarray(label)
    grain = rng.standard_normal(classes.shape) * (_DUSK_GRAIN if dusk else _GRAIN)[classes]
    return np.asarray(image) + grain[..., None], classes
