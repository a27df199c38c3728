"""Answers the page's requests. Images go by their number in the target, never by a path."""

import threading
from typing import Any

import flask

from cosda_jax.answers.journal import Spot
from cosda_jax.classes import IGNORE
from cosda_jax.review import gallery, taught
from cosda_jax.review.leases import AHEAD, Leases
from cosda_jax.review.session import Session
from cosda_jax.review.target import Box
from cosda_jax.review.worker import BATCH, Worker

_CHECKS_AT_ONCE, _GALLERY_PAGE = 20, 24
_LARGEST_SIDE = 2048


def api_of(session: Session, worker: Worker) -> flask.Blueprint:
    """Builds the routes."""
    api, target, classes = flask.Blueprint("api", __name__), session.run.target, session.classes
    numbers = {name: number for number, name in enumerate(target.names)}
    leases, predicting, estimating = Leases(), threading.Lock(), threading.Lock()

    def name_of(number: int) -> str:
        return target.names[number] if number < len(target.names) else flask.abort(404)

    def posted_spot() -> Spot:
        image, x, y = (_posted(key, 2**24) for key in ("image", "x", "y"))
        target.require_inside(spot := Spot(name_of(image), x, y))
        return spot

    def region_of(number: int) -> Any:
        x, y = (flask.request.args.get(key, 0, int) for key in "xy")
        return target.region_at(Spot(name_of(number), x, y))

    def listed(spots: list[Spot], is_waiting: bool = False) -> dict[str, Any]:
        ahead = [{"image": numbers[name], "x": x, "y": y} for name, x, y in spots]
        return {"spots": ahead, "waiting": is_waiting}

    @api.get("/run")
    def run() -> dict[str, Any]:
        return {
            "title": session.run.workdir.resolve().name,
            "classes": [
                {"name": name, "color": f"#{bytes(color).hex()}"}
                for name, color in zip(classes.names, classes.palette, strict=True)
            ],
            "background": classes.background,
            "canTeach": session.can_teach,
            "batch": BATCH,
            "notice": " ".join([session.notice(), *session.run.unfinished.values()]).strip(),
        }

    @api.get("/status")
    def status() -> dict[str, Any]:
        answers, note = session.journal.read(), taught.read_note(session.run)
        return {
            "check": sum(spot in answers.given for spot in session.checks(answers)),
            "teach": len(answers.teaching),
            "inBatch": worker.in_batch(),
            "activity": worker.activity,
            "error": worker.error,
            "models": [*reversed(session.run.models), *["taught"] * bool(note)],
            "taught": note and note._asdict(),
            "unranked": worker.ranking.remaining,
        }

    @api.post("/spots/check")
    def spots_to_check() -> dict[str, Any]:
        with session.journal.held():
            if len(spots := leases.renew(_tab(), session.open_checks())) < AHEAD:
                session.ask_checks(_CHECKS_AT_ONCE)
                spots = leases.renew(_tab(), session.open_checks())
        return listed(spots)

    @api.post("/spots/teach")
    def spots_to_teach() -> dict[str, Any]:
        session.require_teachable()
        spots = leases.renew(_tab(), (chosen := worker.spots()) or [])
        worker.request(spots=bool(chosen) and not spots)  # other tabs hold them all
        return listed(spots, is_waiting=not spots and chosen != [])

    @api.post("/answer")
    def answer() -> dict[str, Any]:
        spot = posted_spot()
        is_unsure = flask.request.get_json().get("class", 0) is None
        own = IGNORE if is_unsure else _posted("class", len(classes))
        session.journal.answer({spot: own}, _posted_id())
        worker.request()
        return {}

    @api.post("/undo")
    def undo() -> dict[str, Any]:
        leases.hand_back(_tab(), spot := posted_spot())
        session.journal.undo(spot, _posted_id())
        worker.request()
        return {}

    @api.post("/restart")
    def restart_checks() -> dict[str, Any]:
        session.restart_checks()
        return {}

    @api.post("/learn")
    def learn() -> dict[str, Any]:
        worker.request(learning=True)
        return {}

    @api.get("/results")
    def results() -> dict[str, Any]:
        with estimating:
            found = session.results()
        return found.as_json() | {"headline": found.headline}

    @api.get("/images")
    def images() -> dict[str, Any]:
        worker.request(ranking=True)
        text, start = flask.request.args.get("search", ""), flask.request.args.get("start", 0, int)
        found = [own for own in worker.ranking.images().items() if text.lower() in own[0].lower()]
        shown = [
            {
                "image": numbers[name],
                "name": name,
                "x": box[0] if box else 0,
                "y": box[1] if box else 0,
            }
            for name, box in found[start : start + _GALLERY_PAGE]
        ]
        return {"images": shown, "count": len(found)}

    @api.get("/images/<int:number>")
    def place(number: int) -> dict[str, Any]:
        name, region = region_of(number)
        (width, height), answers = target.size(name), session.journal.read()
        points = [
            {
                "x": spot.x,
                "y": spot.y,
                "class": None if own == IGNORE else own,
                "id": answers.ids[spot],
            }
            for spot, own in answers.teaching.items()
            if spot.image == name
        ]
        seen = target.seen_size(name, (width, height))[0] / width
        return dict(name=name, width=width, height=height, scale=seen, region=region, points=points)

    @api.get("/images/<int:number>/photo")
    def photo(number: int) -> flask.Response:
        name, box = name_of(number), None
        if "box" in flask.request.args:
            box = _box(flask.request.args["box"], target.size(name))
        elif "x" in flask.request.args:
            box = region_of(number).box
        return _picture(*gallery.photo_file(target, name, box, _side()))

    @api.get("/images/<int:number>/overlay/<name>")
    def overlay(number: int, name: str) -> flask.Response:
        model = session.models().get(name) or flask.abort(404)
        with predicting:
            return _picture(*gallery.overlay_file(target, model, region_of(number), _side()))

    return api


def _posted(key: str, limit: int) -> int:
    body = flask.request.get_json()
    value = body.get(key) if isinstance(body, dict) else None
    if type(value) is not int or not 0 <= value < limit:
        flask.abort(400, f"{key} must be a whole number from 0 to {limit - 1}.")
    return value


def _posted_id() -> str:
    return str(flask.request.get_json().get("id") or "")


def _tab() -> str:
    return flask.request.args.get("tab", "")


def _box(text: str, size: tuple[int, int]) -> Box:
    try:
        left, top, right, bottom = map(int, text.split(","))
    except ValueError:
        flask.abort(400, "box must be four whole numbers.")
    if not (0 <= left < right <= size[0] and 0 <= top < bottom <= size[1]):
        flask.abort(400, "box must lie inside the image.")
    return left, top, right, bottom


def _side() -> int:
    return min(max(flask.request.args.get("side", 1024, int), 1), _LARGEST_SIDE)


def _picture(data: bytes, mimetype: str) -> flask.Response:
    return flask.Response(
        data, mimetype=mimetype, headers={"Cache-Control": "private, max-age=3600"}
    )
