"""Gives the page its pictures. Images go by their number in the target, never by a path."""

import collections
import functools
import io
import threading
from typing import Any

import flask
import numpy as np
from PIL import Image

from cosda_jax.answers.journal import Spot
from cosda_jax.classes import IGNORE
from cosda_jax.data.pictures.pixels import AnyImage, for_people, resize_label
from cosda_jax.review import examples
from cosda_jax.review.reviewed_run import predict
from cosda_jax.review.session import Session
from cosda_jax.review.target import Box, Region
from cosda_jax.review.worker import Worker

_GALLERY_PAGE, _LARGEST_SIDE, _REDUCING_GAP = 24, 2048, 2


def image_api_of(session: Session, worker: Worker) -> flask.Blueprint:
    """Builds the routes."""
    api, target = flask.Blueprint("images", __name__), session.run.target
    predicting = threading.Lock()
    source_examples = functools.cache(lambda: examples.of_source(session.run))

    def name_of(number: int) -> str:
        return target.names[number] if number < len(target.names) else flask.abort(404)

    def region_of(number: int) -> Region:
        return target.region_at(Spot(name_of(number), _number("x"), _number("y")))

    def scale_of(name: str) -> float:
        return target.seen_size(name, size := target.size(name))[0] / size[0]

    def bands() -> tuple[int, ...]:
        return session.run.base.spec.encoder_bands if _number("view") else ()

    def found() -> list[dict[str, Any]]:
        """Lists the gallery's images that match the search."""
        text = flask.request.args.get("search", "").lower()
        return [
            {"image": target.numbers[name], "name": name, "x": x, "y": y}
            for name, (x, y) in worker.ranking.images().items()
            if text in name.lower()
        ]

    @api.get("/images")
    def images() -> dict[str, Any]:
        worker.request(ranking=True)
        answers, listed = session.journal.read(), found()
        counts = collections.Counter(spot.image for spot in answers.given.keys() - answers.asked)
        counts.update(stroke.image for stroke in session.painted(answers))
        shown = listed[_number("start") :][: _number("count", _GALLERY_PAGE)]
        shown = [own | {"corrections": counts[own["name"]]} for own in shown]
        return {"images": shown, "count": len(listed)}

    @api.get("/images/<int:number>/neighbours")
    def neighbours(number: int) -> dict[str, Any]:
        listed = found()
        place = next((n for n, own in enumerate(listed, 1) if own["image"] == number), 0)
        padded = [None, *listed, None, None]
        around = {"previous": padded[place - 1], "next": padded[place + 1]}
        return around | {"place": place, "count": len(listed)}

    @api.get("/images/<int:number>")
    def place(number: int) -> dict[str, Any]:
        name, region = region_of(number)
        (width, height), answers = target.size(name), session.journal.read()
        points = [
            {"x": spot.x, "y": spot.y, "class": _shown(own), "id": answers.ids[spot]}
            for spot, own in answers.teaching.items()
            if spot.image == name
        ]
        strokes = [
            {"class": _shown(own.answer), "radius": own.radius, "points": own.points, "id": own.id}
            for own in answers.strokes
            if own.image == name
        ]
        about = dict(name=name, width=width, height=height, scale=scale_of(name), region=region)
        return about | {"points": points, "strokes": strokes}

    @api.get("/images/<int:number>/photo")
    def photo(number: int) -> flask.Response:
        name, box = name_of(number), None
        if "box" in flask.request.args:
            box = _box(flask.request.args["box"], target.size(name))
        elif "x" in flask.request.args:
            box = region_of(number).box
        return _photo(target.read(name).image, box, bands())

    @api.get("/images/<int:number>/classes/<name>")
    def class_map(number: int, name: str) -> flask.Response:
        """Sends a model's classes as grey levels, which the page colours."""
        image, no_data = target.view(region := region_of(number))
        size = _fitted(region.box)
        if name == "live":
            classes = resize_label(session.preview(region), size)
        else:
            model = session.models().get(name) or flask.abort(404)
            with predicting:
                classes = predict(model.segmenter, image, size).classes
        if no_data is not None:
            classes = np.where(resize_label(no_data, size), np.uint8(IGNORE), classes)
        return _sent(Image.fromarray(classes), "PNG", compress_level=1)

    @api.get("/examples")
    def class_examples() -> dict[str, Any]:
        answers, listed = session.journal.read(), []
        painted = [(spots[0], stroke.answer) for stroke, spots in session.painted(answers).items()]
        marks = [*answers.given.items(), *painted]  # the first, so that later ones displace none
        for own in range(len(session.classes)):
            row = [
                {"picture": f"examples/{own}/{index}?side={examples.SIDE}", "at": at}
                for index, (_, at) in enumerate(source_examples().get(own, ()))
            ]
            for name, x, y in [spot for spot, said in marks if said == own][: examples.EXAMPLES]:
                box, at = examples.glimpse(target.size(name), x, y, scale_of(name))
                query = f"box={','.join(map(str, box))}&side={examples.SIDE}"
                row.append({"picture": f"images/{target.numbers[name]}/photo?{query}", "at": at})
            listed.append(row[: examples.EXAMPLES])
        return {"examples": listed}

    @api.get("/examples/<int:own>/<int:index>")
    def source_example(own: int, index: int) -> flask.Response:
        ((image, _),) = source_examples().get(own, [])[index : index + 1] or flask.abort(404)
        return _photo(image, None, bands())

    return api


def _number(key: str, usual: int = 0) -> int:
    return flask.request.args.get(key, usual, int)


def _shown(answer: int) -> int | None:
    return None if answer == IGNORE else answer


def _box(text: str, size: tuple[int, int]) -> Box:
    try:
        left, top, right, bottom = map(int, text.split(","))
    except ValueError:
        flask.abort(400, "box must be four whole numbers.")
    if not (0 <= left < right <= size[0] and 0 <= top < bottom <= size[1]):
        flask.abort(400, "box must lie inside the image.")
    return left, top, right, bottom


def _fitted(box: Box) -> tuple[int, int]:
    """Returns a box's size, shrunk to the request's `side` if it is larger."""
    width, height = box[2] - box[0], box[3] - box[1]
    scale = min(min(_number("side", 1024), _LARGEST_SIDE) / max(width, height), 1)
    return max(round(width * scale), 1), max(round(height * scale), 1)


def _photo(image: AnyImage, box: Box | None, bands: tuple[int, ...]) -> flask.Response:
    """Sends an image or a part of it. It shows `bands`, if given."""
    size = _fitted(box := box or (0, 0, *image.size))
    if size == (box[2] - box[0], box[3] - box[1]):  # single pixels can be seen, so none may change
        return _sent(for_people(image.crop(box), bands), "PNG", compress_level=1)
    shrunk = image.resize(size, Image.Resampling.BILINEAR, box, _REDUCING_GAP)
    return _sent(for_people(shrunk, bands), "JPEG", quality=92)


def _sent(image: Image.Image, form: str, **options: int) -> flask.Response:
    image.info = {}  # a colour profile or a transparent colour would change what is shown
    image.save(file := io.BytesIO(), form, **options)
    headers = {"Cache-Control": "private, max-age=3600"}
    return flask.Response(file.getvalue(), mimetype=Image.MIME[form], headers=headers)
