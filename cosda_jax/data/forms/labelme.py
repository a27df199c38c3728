"""Reads LabelMe's JSON file for each photo, or the NAME_json folders that it exports from them."""

import base64
import functools
import math
import re
from os.path import basename, dirname, isfile, join
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from cosda_jax import texts
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.forms.catalogues import check_same_image, without_images
from cosda_jax.data.forms.drawing import Annotation, shape_reader
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import Canvas
from cosda_jax.data.labels.storage import read_stored_label
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.names import grouped, names_of, stem_of
from cosda_jax.data.listing.owners import Owners, PathFinder
from cosda_jax.data.listing.pairing import Listing, Sample, list_images
from cosda_jax.data.pictures.decoded import Picture
from cosda_jax.data.pictures.files import Part, Stored, path_of
from cosda_jax.data.pictures.formats import read_picture
from cosda_jax.errors import ContentError, CosdaError, errors_in

_KEYS = re.compile(r'"shapes"\s*:\s*\[|"imagePath"\s*:')
_IMAGE, _LABEL, _NAMES = "img.png", "label.png", "label_names.txt"  # in an exported folder
_POLYGONS = ("polygon", "oriented_rectangle", "rotation")  # the last is X-AnyLabeling's
_THIN = ("line", "linestrip", "point")
_LINE_WIDTH = 10  # as LabelMe draws lines, and the diameter of its points


def in_folders(query: Query) -> Found | None:
    """Open a set of exported folders, each with its own numbers. Returns None if it has none."""
    if not (folders := _exported_folders(query)):
        return None
    images = {s.name: s.image for s in list_images(_other_photos(query)).samples}
    # The files that the folders were made from, or other labels, may cover more of the photos.
    if query.coding and any(map(Owners(images).namesake, query.documents(".json"))):
        return None
    name_of = names_of(list(folders.values()))
    labels = grouped([join(own, _LABEL) for own in folders], lambda p: name_of[folders[dirname(p)]])
    if not query.stand_in:
        images |= {name: join(dirname(own[0]), _IMAGE) for name, own in labels.items()}
    listing = Listing([Sample(name, image, None) for name, image in images.items()], [], [])
    used = [path for path in query.files if dirname(path) in folders]
    if not query.coding:
        return Found(listing, None, used)
    legend = query.legend

    def read(sample: Sample) -> Label:
        stored = read_stored_label(str(sample.label))
        with errors_in(file := join(dirname(stored.where), _NAMES), BadFileError):
            names = texts.read_names(file)
            if stored.values.ndim == 3 or stored.used[-1] >= len(names):
                raise ContentError(f"lacks names for what {stored.where} holds. Export both again.")
            classes = np.zeros(len(names), np.uint8)
            classes[stored.used] = [legend.index(names[value]) for value in stored.used]
        if names[0] == "_background_":
            classes[0] = legend.blank
        return Label(legend.finish(classes[stored.values]), was_turned=True)

    storage = legend.storage(f"LabelMe's drawn shapes, each by its own {_NAMES}", "the later won")
    listing = listing.with_labels(labels, "exported label", "Export it, or move the image away.")
    return Found(listing, LabelReader(read, storage), used)


def _exported_folders(query: Query) -> dict[str, str]:
    """Return each folder with a path named like its photo. Newer versions leave `_json` out."""
    labels = [path for path in query.all_pictures if basename(path) == _LABEL]
    folders = map(dirname, splits.within(labels, query.place.root, query.place.split))
    exported = (own for own in folders if own.endswith("_json") or isfile(join(own, _NAMES)))
    return {own: f"{own.removesuffix('_json')}.png" for own in exported}


def _other_photos(query: Query) -> list[str]:
    folders = _exported_folders(query)
    return [path for path in query.photos if dirname(path) not in folders]


def in_files(query: Query) -> Found | None:
    """Open a set that LabelMe files label. Returns None if it has none."""
    if not query.coding or not any(map(_may_be_labelme, paths := query.documents(".json"))):
        return None
    photos = _other_photos(query) if query.photos or query.stand_in else _photos_named(query, paths)

    def annotation_of(sample: Sample) -> Annotation:
        content = texts.read_json(path := str(sample.label))
        if not content.get("imageData"):
            check_same_image(_image_path(content), path, query, path_of(sample.image))
        size = content.get("imageWidth"), content.get("imageHeight")
        return Annotation(functools.partial(_draw, path, content["shapes"]), size, where=path)

    form = f"LabelMe shapes, with lines and points {_LINE_WIDTH} pixels wide"
    reader = shape_reader(query, annotation_of, form, "the later in the file wins")
    return Found(_paired(query, paths, photos), reader, photos)


def _may_be_labelme(path: str) -> bool:
    return bool(_KEYS.search(texts.glance(path)))


def _image_path(content: dict[str, Any]) -> str:
    return (content.get("imagePath") or "").replace("\\", "/")


def _paired(query: Query, paths: list[str], photos: list[str]) -> Listing:
    """Pair photos with JSON files by stem, or else by `imagePath` or the embedded image."""
    images, inside, absent = list_images(photos), [], []
    owners = Owners(sample.name for sample in images.samples)
    files = grouped(paths, owners.namesake)
    for path in filter(_may_be_labelme, sorted(set(paths).difference(*files.values()))):
        with errors_in(path):
            name = _image_path(content := texts.read_json(path))
        if image := owners.namesake(name):
            files.setdefault(image, []).append(path)
        elif content.get("imageData") and not query.stand_in:
            photo = Part(f"The image in {path}", functools.partial(_embedded, path))
            inside.append(Sample(stem_of(path), photo, path))
        else:
            absent.append(without_images(path, query, [name]))
    for own in (own for own in files.values() if own[1:]):  # other JSON may share the stem
        own[:] = list(filter(_may_be_labelme, own)) or own
    if not (files or inside):
        raise CosdaError(absent[0])
    mend = "Save one, without shapes if it is all background, or move the image away."
    files |= {sample.name: [str(sample.label)] for sample in inside}
    images = images._replace(samples=[*images.samples, *inside])
    return images.with_labels(files, "LabelMe file", mend)


def _photos_named(query: Query, paths: list[str]) -> list[str]:
    """Find photos in folders of any names: those folders that the files' `imagePath`s lead to."""
    finder, folders = PathFinder(query.all_pictures, query.place.root), set[str]()
    for path in filter(_may_be_labelme, paths):
        with errors_in(path):
            named = finder.find(_image_path(texts.read_json(path)), path)
        folders.update(map(dirname, named or finder.find(path, path)))
    return [path for path in query.all_pictures if dirname(path) in folders]


def _embedded(path: str) -> Picture:
    with errors_in(path, BadFileError):
        data = base64.b64decode(texts.read_json(path)["imageData"])
    return read_picture(Stored(f"The image in {path}", data))


def _draw(where: str, annotations: list[dict[str, Any]], legend: Legend, canvas: Canvas) -> None:
    """Draw the shapes with Pillow, as LabelMe does."""
    # Pillow rounds by absolute position, so each shape is drawn in place and then cut out.
    scratch = Image.new("L", canvas.size)
    for canvas.layer, shape in enumerate(annotations):
        kind = shape.get("shape_type") or "polygon"
        # A line that is named like no class is a ruler or a note. "points" prompt a model.
        if kind == "points" or (kind in _THIN and legend.find(str(shape.get("label"))) is None):
            canvas.leave_out(f"{kind} shapes" + " that name no class" * (kind in _THIN))
            continue
        index, points = legend.index(shape["label"]), canvas.points(shape["points"])
        margin = _LINE_WIDTH + _paint(scratch, kind, points, shape, where)
        corners = points.min(0, initial=np.inf) - margin, points.max(0, initial=0) + margin
        left, top, right, bottom = np.clip(corners, 0, canvas.size).astype(int).ravel().tolist()
        box = min(left, right), min(top, bottom), right, bottom
        patch = np.asarray(scratch.crop(box)) > 0
        canvas.draw_patch(patch, left, top, index, is_box=kind == "rectangle")
        scratch.paste(0, box)


def _paint(image: Image.Image, kind: str, points: np.ndarray, shape: Any, where: str) -> float:
    """Paint one shape as LabelMe does. Returns its radius if it is round, and otherwise 0."""
    draw, radius = ImageDraw.Draw(image), 0.0
    if kind in _POLYGONS:
        if len(points) > 2:
            draw.polygon(points.ravel().tolist(), fill=1, outline=1)
    elif kind == "rectangle":
        draw.rectangle([*points.min(0), *points.max(0)], fill=1, outline=1)
    elif kind in ("line", "linestrip"):
        draw.line(points.ravel().tolist(), fill=1, width=_LINE_WIDTH)
    elif kind in ("circle", "point"):
        radius = math.dist(*points) if kind == "circle" else _LINE_WIDTH / 2
        draw.ellipse([*(points[0] - radius), *(points[0] + radius)], fill=1, outline=1)
    elif kind == "mask":  # a PNG that fills the box between its two points
        stored = read_picture(Stored(f"A mask in {where}", base64.b64decode(shape["mask"])))
        mask = np.atleast_3d(np.asarray(stored.content))[..., :3].max(2) > 0
        left, top = points.min(0).astype(int).tolist()
        if np.abs(np.ptp(points, axis=0) + 1 - mask.shape[::-1]).max() > 1:
            raise ContentError("has a mask of another size than its box. Redraw it.")
        image.paste(1, (left, top), Image.fromarray(mask))
    else:
        raise ContentError(f"has a shape of the unknown type {kind!r}. Redraw it as a polygon.")
    return radius
