"""Reads the format "CVAT for images": one XML file of polygons, masks, boxes and ellipses."""

import functools
import re
from typing import Any

from defusedxml import DefusedXmlException, ElementTree

from cosda_jax import texts
from cosda_jax.data.forms import catalogues
from cosda_jax.data.forms.base import Found, Query
from cosda_jax.data.forms.catalogues import Entry
from cosda_jax.data.forms.drawing import Annotation
from cosda_jax.data.labels import shapes
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import Canvas
from cosda_jax.errors import ContentError

_ROOT = re.compile(r"<annotations[\s>]")
_OUTLINES = {
    "box": (shapes.box, ("xtl", "ytl", "xbr", "ybr")),
    "ellipse": (shapes.ellipse, ("cx", "cy", "rx", "ry")),
}
_WITH_AREA = ("polygon", "mask", *_OUTLINES)


def find(query: Query) -> Found | None:
    """Open a set that CVAT's XML files label. Returns None if it has none."""
    paths = [path for path in query.documents(".xml") if _ROOT.search(texts.glance(path))]
    rule = "the higher z order wins, then the smaller"
    return catalogues.find(query, paths, _read, "CVAT shapes", rule)


def _read(path: str) -> list[Entry]:
    # An editor that saves another encoding leaves the declaration as it was.
    text = re.sub(r"^\s*(<\?xml[^>]*>)?", "", texts.read_text(path), count=1)
    try:
        root = ElementTree.fromstring(text)
    except DefusedXmlException:
        raise ContentError("declares XML entities, which are not read. Remove them.") from None
    except ElementTree.ParseError as error:
        raise ContentError(f"is not valid XML ({error}). Export it again.") from None
    if root.find("track") is not None:
        raise ContentError("holds the tracks of a video. Export the task as `CVAT for images`.")
    return list(map(_entry, root.findall("image")))


def _entry(image: Any) -> Entry:
    size = image.get("width"), image.get("height")
    elements = [element for element in image if element.tag not in ("tag", "attribute")]
    annotation = Annotation(functools.partial(_draw, elements), size)
    names = {element.attrib["label"] for element in image if element.tag in _WITH_AREA}
    return Entry(image.attrib["name"], annotation, names, image.get("subset", ""))


def _draw(elements: list[Any], legend: Legend, canvas: Canvas) -> None:
    for element in elements:
        if element.tag not in _WITH_AREA:
            canvas.leave_out(element.tag)
            continue
        canvas.layer = float(shapes.finite([element.get("z_order", 0)])[0])
        fields, index = element.attrib, legend.index(element.attrib["label"])
        if element.tag == "polygon":
            canvas.draw_polygon(re.split("[,;]", fields["points"].strip("; ")), index)
        elif element.tag == "mask":  # runs along the rows of its own box
            size = shapes.checked_size(fields["width"], fields["height"])
            runs = shapes.checked_runs(list(map(int, fields["rle"].split(","))), size)
            left, top = (int(float(fields[key])) for key in ("left", "top"))
            # One pixel is allowed for the rounding of its box.
            if (canvas.points([left + size[0], top + size[1]]) - 1 > canvas.size).any():
                raise ContentError("has a mask that goes past the edge of its image. Redraw it.")
            canvas.draw_patch(shapes.decode_runs(runs).reshape(size[::-1]), left, top, index)
        else:
            outline, keys = _OUTLINES[element.tag]
            numbers = [*(fields[key] for key in keys), fields.get("rotation", 0)]
            canvas.draw_polygon(outline(*map(float, numbers)), index, is_box=element.tag == "box")
