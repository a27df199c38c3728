"""Reads the format "CVAT for images": one XML file of polygons, masks, boxes and ellipses."""

import re
from typing import Any

from defusedxml import DefusedXmlException, ElementTree

from cosda_jax import texts
from cosda_jax.data.forms import catalogues
from cosda_jax.data.forms.base import Form, Found, Query
from cosda_jax.data.forms.catalogues import Catalogue, Entry
from cosda_jax.data.labels import shapes
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import Canvas, ShapeError

_OUTLINES = {
    "box": (shapes.box, ("xtl", "ytl", "xbr", "ybr")),
    "ellipse": (shapes.ellipse, ("cx", "cy", "rx", "ry")),
}
_WITH_AREA = ("polygon", "mask", *_OUTLINES)


def find(query: Query) -> Found | None:
    """Open a set that CVAT's XML files label. Returns None if it has none."""
    if not query.coding and query.has_pictures:
        return None
    paths = [path for path in query.documents(".xml") if _may_be_cvat(path)]
    rule = "the higher z order wins, then the smaller"
    return catalogues.find(query, paths, _read, "CVAT shapes", rule)


def _may_be_cvat(path: str) -> bool:
    return bool(re.search(r"<annotations[\s>]", texts.glance(path)))


def _read(path: str) -> Catalogue | None:
    root = _parsed(path)
    if root.find("track") is not None:
        raise ShapeError(
            "holds tracks, as CVAT's format for videos does. Export the task as `CVAT for images`."
        )
    entries = [
        Entry(e.attrib["name"], e.get("width"), e.get("height"), list(e), e.get("subset", ""))
        for e in root.findall("image")
    ]
    names = {s.attrib["label"] for entry in entries for s in entry.shapes if s.tag in _WITH_AREA}
    return Catalogue(path, entries, names, _draw) if entries else None


def _parsed(path: str) -> Any:
    # An editor that saves another encoding leaves the declaration as it was.
    text = re.sub(r"^\s*(<\?xml[^>]*>)?", "", texts.read_text(path), count=1)
    try:
        return ElementTree.fromstring(text)
    except DefusedXmlException:
        raise ShapeError("declares XML entities, which are never expanded. Remove them.") from None
    except ElementTree.ParseError as error:
        raise ShapeError(f"is not valid XML ({error}). Export it again.") from None


def _draw(elements: list[Any], legend: Legend, canvas: Canvas) -> None:
    drawn = [element for element in elements if element.tag in _WITH_AREA]
    for element in drawn:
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
                raise ShapeError("has a mask that goes past the edge of its image. Redraw it.")
            canvas.draw_patch(shapes.decode_runs(runs).reshape(size[::-1]), left, top, index)
        else:
            outline, keys = _OUTLINES[element.tag]
            numbers = [*(fields[key] for key in keys), fields.get("rotation", 0)]
            canvas.draw_polygon(outline(*map(float, numbers)), index, is_box=element.tag == "box")
    for element in elements:
        if element.tag not in (*_WITH_AREA, "tag", "attribute"):
            canvas.leave_out(element.tag)


FORM = Form(find)
