"""Opening a large COCO file beside pycocotools, and training batches from polygons beside PNGs.

With --growth, opening tiles with a GeoJSON file each, and refusing equal stems, at several sizes.
Times are CPU seconds, which other work on the machine changes least.
"""

import argparse
import contextlib
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from pycocotools.coco import COCO

from cosda_jax.classes import Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.feeding.batches import Stream
from cosda_jax.data.feeding.crops import View
from cosda_jax.data.sets.dataset import Dataset, read_example
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.errors import CosdaError
from cosda_jax.settings import Settings

CLASSES = Classes(("background", *(f"class {n}" for n in range(1, 81))))
# About the means of COCO train2017.
SIZE, OBJECTS, VERTICES = (640, 480), 7, 24


def write_coco(root: Path, count: int, *, with_pixels: bool) -> None:
    rng, images, (width, height) = np.random.default_rng(0), [], SIZE
    angles = np.linspace(0, 2 * np.pi, VERTICES, endpoint=False)
    rays = np.stack([np.cos(angles), np.sin(angles)], 1) * rng.uniform(0.7, 1, (999, VERTICES, 1))
    outlines = rays * rng.uniform(10, 130, (999, 1, 1)) + rng.uniform(0, SIZE, (999, 1, 2))
    texts = [json.dumps(outline.round(2).ravel().tolist()) for outline in outlines]
    (root / "images").mkdir(parents=True)
    for number in range(count):
        name = f"{number:012d}.jpg"
        images.append({"id": number, "file_name": name, "width": width, "height": height})
        if with_pixels:
            coarse = Image.fromarray(rng.integers(0, 256, (height // 4, width // 4, 3), np.uint8))
            coarse.resize(SIZE).save(root / "images" / name, quality=90)
        else:
            (root / "images" / name).touch()
    annotations = ",".join(
        f'{{"id": {n}, "image_id": {n // OBJECTS}, "category_id": {1 + n % 80}, "iscrowd": 0, '
        f'"area": 1.5, "bbox": [1.5, 1.5, 1.5, 1.5], "segmentation": [{texts[n % 999]}]}}'
        for n in range(count * OBJECTS)
    )
    categories = [{"id": n, "name": name} for n, name in enumerate(CLASSES.names)][1:]
    head = json.dumps({"images": images, "categories": categories})[:-1]
    (root / "instances.json").write_text(f'{head}, "annotations": [{annotations}]}}')


def ours(root: Path) -> Dataset:
    return open_dataset(str(root), CLASSES, labels="required")


def pycocotools(root: Path) -> Any:
    with contextlib.redirect_stdout(sys.stderr):
        return COCO(root / "instances.json")


def cost(opener: Callable[[Path], Any], root: Path) -> dict[str, float]:
    def peak() -> int:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    memory, start = peak(), time.process_time()
    opened = opener(root)
    figures = {"seconds": time.process_time() - start, "peak_mb": (peak() - memory) / 1024}
    del opened  # only now, since freeing it takes time too
    return figures


def apart(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """In a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments, **options).result()


def opening(root: Path, count: int) -> dict[str, Any]:
    apart(write_coco, root, count, with_pixels=False)
    figures = {"images": count, "file_mb": (root / "instances.json").stat().st_size / 2**20}
    return figures | {f.__name__: apart(cost, f, root) for f in (ours, pycocotools)}


def feeding(root: Path, count: int, repeats: int) -> dict[str, float]:
    """Only the making of batches differs between the two; the step is the same."""
    write_coco(root / "polygons", count, with_pixels=True)
    polygons = ours(root / "polygons")
    (root / "pngs/labels").mkdir(parents=True)
    (root / "pngs/images").symlink_to(root / "polygons/images")
    for index in range(count):
        name, _, label, _ = read_example(polygons, index)
        Image.fromarray(np.asarray(label)).save(root / f"pngs/labels/{name}.png")
    view = View((512, 384), (512, 384), scale=0)
    streams = {
        name: Stream(Settings(), dataset, view, BadFiles(skip=False), is_target=False)
        for name, dataset in (("polygons", polygons), ("pngs", ours(root / "pngs")))
    }
    np.testing.assert_equal(
        streams["polygons"].stacked(range(4)), streams["pngs"].stacked(range(4))
    )
    turns: dict[str, list[float]] = {name: [] for name in streams}
    for _ in range(repeats):
        for name, stream in streams.items():
            start = time.process_time()
            for position in range(count):
                stream.stacked(range(position, position + 1))
            turns[name].append((time.process_time() - start) / count)
    figures = {f"{name}_ms": 1000 * float(np.median(times)) for name, times in turns.items()}
    return figures | {"ratio": figures["polygons_ms"] / figures["pngs_ms"]}


def write_tiles(root: Path, count: int) -> None:
    """Write small GeoTIFFs in a square, each with a GeoJSON file of one building."""
    import rasterio

    crs = {"properties": {"name": "EPSG:32633"}}
    form = {"width": 16, "height": 16, "count": 1, "dtype": "uint8", "crs": "EPSG:32633"}
    for folder in ("images", "labels"):
        (root / folder).mkdir(parents=True)
    for number in range(count):
        x, y = 500_000 + 16 * (number % 100), 4_100_000 - 16 * (number // 100)
        grid = rasterio.Affine(1, 0, x, 0, -1, y)
        with rasterio.open(root / f"images/{number}.tif", "w", transform=grid, **form) as file:
            file.write(np.zeros((1, 16, 16), np.uint8))
        ring = [[x + 2, y - 2], [x + 9, y - 2], [x + 9, y - 9], [x + 2, y - 2]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        feature = {"type": "Feature", "geometry": geometry, "properties": {"class": 1}, "crs": crs}
        (root / f"labels/{number}.geojson").write_text(json.dumps(feature))


def write_equal_stems(root: Path, count: int) -> None:
    """Write a COCO file whose images all have one name, in folders of their own."""
    for number in range(count):
        (root / f"images/{number}").mkdir(parents=True)
        (root / f"images/{number}/frame.jpg").touch()
    images = [{"id": n, "file_name": f"{n}/frame.jpg"} for n in range(count)]
    content = {"images": images, "annotations": [], "categories": []}
    (root / "instances.json").write_text(json.dumps(content))


def growth(root: Path, counts: list[int]) -> dict[str, dict[int, float]]:
    """Time opening, or refusing, sets of several sizes, in milliseconds for each image."""
    figures: dict[str, dict[int, float]] = {}
    for write in (write_tiles, write_equal_stems):
        name = write.__name__.removeprefix("write_")
        for count in (10, *counts):  # the first pays for imports, and is left out
            write(folder := root / f"{name}{count}", count)
            start = time.process_time()
            try:
                assert len(ours(folder)) == count and write is write_tiles
            except CosdaError as error:
                assert write is write_equal_stems and "shares its stem" in str(error)
            figures.setdefault(name, {})[count] = 1000 * (time.process_time() - start) / count
        del figures[name][10]
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, nargs="*", default=[25_000, 100_000])
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--growth", type=int, nargs="+", help="only time sets of these sizes")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if args.growth:
            print(json.dumps(growth(Path(folder), args.growth), indent=2))
            return
        sizes = [opening(Path(folder) / str(count), count) for count in args.images]
        batches = feeding(Path(folder), 32, args.repeats)
    print(json.dumps({"opening": sizes, "feeding": batches}, indent=2))


if __name__ == "__main__":
    main()
