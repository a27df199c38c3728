"""One scene of shapes, saved as each annotation tool saves it."""

import json
from typing import NamedTuple

import numpy as np
from rasterio.warp import transform

from cosda_jax.classes import Classes
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset
from tests.helpers import noise, save_map, save_picture

WIDTH, HEIGHT = 40, 30
CLASSES = Classes(("background", "crop", "wéed"))
PHOTO = noise(HEIGHT, WIDTH, 3)


class Shape(NamedTuple):
    index: int
    points: list  # of x and y

    @property
    def name(self):
        return CLASSES.names[self.index]

    @property
    def flat(self):
        return np.ravel(self.points).tolist()


def rectangle(index, left, top, right, bottom):
    return Shape(index, [[left, top], [right, top], [right, bottom], [left, bottom]])


SCENE = [Shape(1, [[2, 2], [30, 4], [20, 26], [3, 20]]), Shape(2, [[15, 9], [36, 12], [25, 19]])]


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    text = (
        content if isinstance(content, str) else json.dumps(content, indent=1, ensure_ascii=False)
    )
    path.write_text(text, encoding="utf-8")
    return path


def coco_content(annotations, names=("a.png",)):
    """Annotations are of the first image and of `crop`, unless they say otherwise."""
    size = {"width": WIDTH, "height": HEIGHT}
    return {
        "images": [{"id": 10 + n, "file_name": name} | size for n, name in enumerate(names)],
        "annotations": [
            {"id": n, "image_id": 10, "category_id": 7} | own for n, own in enumerate(annotations)
        ],
        "categories": [
            {"id": 7, "name": "crop"},
            {"id": 14, "name": "wéed"},
            {"id": 90, "name": "unused"},
        ],
    }


def coco_annotations(scene):
    return [{"category_id": 7 * s.index, "segmentation": [s.flat]} for s in scene]


def coco(root, scene):
    save_picture(root / "images/a.png", PHOTO)
    return save(root / "annotations/any name.json", coco_content(coco_annotations(scene)))


def labelme_content(shapes, **fields):
    size = {"imageHeight": HEIGHT, "imageWidth": WIDTH}
    return {"version": "5.4.1", "shapes": shapes, "imagePath": "a.png"} | size | fields


def labelme(root, scene):
    save_picture(root / "a.png", PHOTO)
    shapes = [{"label": s.name, "points": s.points, "shape_type": "polygon"} for s in scene]
    return save(root / "a.json", labelme_content(shapes))


def yolo(root, scene):
    save_picture(root / "images/a.png", PHOTO)
    save(root / "data.yaml", "nc: 2\nnames:\n  0: wéed\n  1: crop\n")
    rows = ([2 - s.index, *np.divide(s.points, (WIDTH, HEIGHT)).ravel()] for s in scene)
    return save(root / "labels/a.txt", "".join(" ".join(map(str, row)) + "\n" for row in rows))


def cvat_content(elements, name="a.png"):
    image = f'<image id="0" name="{name}" width="{WIDTH}" height="{HEIGHT}">'
    lines = ['<?xml version="1.0" encoding="utf-8"?>', "<annotations>", image, *elements]
    return "\n".join([*lines, "</image>", "</annotations>"])


def cvat(root, scene):
    save_picture(root / "images/a.png", PHOTO)
    points = [";".join(f"{x},{y}" for x, y in s.points) for s in scene]
    elements = [
        f'<polygon label="{s.name}" points="{points[z]}" z_order="{z - 2}"/>'
        for z, s in enumerate(scene)
    ]
    return save(root / "annotations.xml", cvat_content(elements[::-1]))


def feature(points, properties, at=(500_000, 4_100_000)):
    """From pixels of a map in UTM to longitudes and latitudes."""
    x, y = np.transpose([*points, points[0]])
    ring = np.transpose(transform("EPSG:32633", "EPSG:4326", at[0] + x, at[1] - y)).tolist()
    geometry = {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def collection(features, **fields):
    return {"type": "FeatureCollection", "features": features} | fields


def geojson(root, scene):
    save_map(root / "images/a.tif", PHOTO)
    features = [feature(s.points, {"id": n, "cover": s.name}) for n, s in enumerate(scene)]
    return save(root / "fields.geojson", collection(features))


WRITERS = {writer.__name__: writer for writer in (coco, labelme, yolo, cvat, geojson)}


def opened(address, classes=CLASSES, **options):
    return open_dataset(str(address), classes, **{"labels": "required"} | options)


def labels_of(address, classes=CLASSES, **options):
    dataset = opened(address, classes, **options)
    assert not dataset.problems
    examples = [read_example(dataset, index) for index in range(len(dataset))]
    return {example.name: example.label for example in examples}


def label_of(address, classes=CLASSES, **options):
    (label,) = labels_of(address, classes, **options).values()
    return label


def inspected(cosda, address, folder, *more, classes=CLASSES):
    names = save(folder / ".classes.txt", "\n".join(classes.names))
    return cosda("inspect", address, "--classes", names, *more)


def painted(*rectangles, blank=0):
    label = np.full((HEIGHT, WIDTH), blank, np.uint8)
    for index, left, top, right, bottom in rectangles:
        label[top:bottom, left:right] = index
    return label
