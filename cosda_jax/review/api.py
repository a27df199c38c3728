"""Gives the page its spots and results, and takes its answers. Images go by their number."""

import contextlib
import threading
from typing import Any

import flask
import numpy as np

from cosda_jax.answers.strokes import Spot, Stroke
from cosda_jax.classes import IGNORE
from cosda_jax.review.reviewed_run import ReviewedRun
from cosda_jax.review.scorecard import PLANNED_CHECKS
from cosda_jax.review.session import Session
from cosda_jax.review.worker import BATCH, Worker

_CHECKS_AT_ONCE, _AHEAD = 20, 8  # spots that are drawn together, and that a tab holds
_MOST_POINTS, _WIDEST = 2000, 4096  # of a stroke


class _Leases:
    """Shares the open spots among the browser's tabs, so that no two show the same one."""

    def __init__(self) -> None:
        self._held: dict[str, list[Spot]] = {}
        self._lock = threading.Lock()

    def renew(self, tab: str, spots: list[Spot]) -> list[Spot]:
        """Gives a tab those of `spots` that it holds, and then some that no other tab holds."""
        with self._lock:
            taken = {spot for own in self._held.values() for spot in own}
            kept = [spot for spot in self._held.get(tab, ()) if spot in spots]
            self._held[tab] = [*kept, *(spot for spot in spots if spot not in taken)][:_AHEAD]
            return self._held[tab]

    def hand_back(self, tab: str, spot: Spot) -> None:
        """Keeps a spot for the tab that has undone its answer."""
        with self._lock:
            self._held[tab] = list(dict.fromkeys([spot, *self._held.get(tab, ())]))


def api_of(session: Session, worker: Worker) -> flask.Blueprint:
    """Builds the routes."""
    api, target = flask.Blueprint("api", __name__), session.run.target
    leases, estimating = _Leases(), threading.Lock()

    def posted_spot() -> Spot:
        name = target.names[_posted("image", len(target.names))]
        target.require_inside(spot := Spot(name, _posted("x", 2**24), _posted("y", 2**24)))
        return spot

    def posted_class() -> int:
        return IGNORE if _body().get("class", 0) is None else _posted("class", len(session.classes))

    def listed(spots: list[Spot], is_waiting: bool = False) -> dict[str, Any]:
        ahead = [{"image": target.numbers[name], "x": x, "y": y} for name, x, y in spots]
        return {"spots": ahead, "waiting": is_waiting}

    @api.get("/run")
    def run() -> dict[str, Any]:
        classes = session.classes
        return {
            "title": session.run.workdir.resolve().name,
            "classes": [
                {"name": name, "color": f"#{bytes(color).hex()}"}
                for name, color in zip(classes.names, classes.palette, strict=True)
            ],
            "background": classes.background,
            "canTeach": session.can_teach,
            "fromNothing": session.run.is_from_nothing,
            "batch": BATCH,
            "plannedChecks": PLANNED_CHECKS,
            "views": _views(session.run),
            "notice": " ".join([session.notice(), *session.run.unfinished.values()]).strip(),
        }

    @api.get("/status")
    def status() -> dict[str, Any]:
        answers, note = session.journal.read(), session.taught.note
        classes = range(len(session.classes))
        named = session.named(answers) if session.run.is_from_nothing else classes
        return {
            "check": sum(spot in answers.given for spot in session.checks(answers)),
            "teach": len(answers.teaching),
            "strokes": len(answers.paint),
            "classes": len(classes),
            "unseen": [own for own in classes if own not in named],
            "canCheck": session.can_check,
            "version": answers.lessons,
            "isBehind": session.has_more_to_learn(),
            "inBatch": worker.in_batch(),
            "activity": worker.activity,
            "error": worker.error,
            "models": [*reversed(session.run.models), *["taught"] * bool(note)],
            "taught": note and note._asdict(),
            "unranked": worker.ranking.remaining,
        }

    @api.post("/spots/check")
    def spots_to_check() -> dict[str, Any]:
        _ = session.frame  # drawing it takes long, and answers must not wait for that
        with session.journal.held():
            if len(spots := leases.renew(_tab(), session.open_checks())) < _AHEAD:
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
        session.journal.answer({posted_spot(): posted_class()}, _posted_id())
        worker.request()
        return {}

    @api.post("/stroke")
    def paint() -> dict[str, Any]:
        session.require_teachable()
        target.read(name := target.names[_posted("image", len(target.names))])
        id_ = _posted_id() or flask.abort(400, "A stroke needs an id.")
        session.journal.paint(Stroke(name, posted_class(), *_posted_path(), id_))
        worker.request()
        return {}

    @api.post("/classes")
    def add_class() -> dict[str, Any]:
        with session.journal.held():
            session.add_classes([str(_body().get("name") or "")])
            worker.request()
            return {"class": len(session.classes) - 1}

    @api.post("/undo")
    def undo() -> dict[str, Any]:
        if "x" in _body():
            leases.hand_back(_tab(), spot := posted_spot())
            session.journal.undo(spot, _posted_id())
        else:
            session.journal.undo(None, _posted_id() or flask.abort(400, "Give a stroke's id."))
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

    return api


def _views(run: ReviewedRun) -> list[str]:
    """Names the ways to show an image of many bands, if they differ."""
    if not (seen := run.base.spec.encoder_bands):
        return []
    readable = next(filter(run.target.content, run.target.names), None)
    colors = getattr(readable and run.target.read(readable).image, "colors", ())
    first = "true colour" if colors else "first three bands"
    return [first, "encoder's bands"] * (seen != (colors or (0, 1, 2)))


def _body() -> dict[str, Any]:
    return body if isinstance(body := flask.request.get_json(), dict) else {}


def _posted(key: str, limit: int) -> int:
    if type(value := _body().get(key)) is not int or not 0 <= value < limit:
        flask.abort(400, f"{key} must be a whole number from 0 to {limit - 1}.")
    return value


def _posted_id() -> str:
    return str(_body().get("id") or "")


def _posted_path() -> tuple[float, list[list[float]]]:
    """Returns a stroke's radius and points."""
    radius, points = _body().get("radius"), _body().get("points")
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        radius, points = float(radius or 0), np.array(points, float).round(2)
        is_path = points.shape[1:] == (2,) and len(points) <= _MOST_POINTS
        if is_path and 0.5 <= radius <= _WIDEST and (np.abs(points) < 2**24).all():
            return radius, points.tolist()
    flask.abort(400, f"A stroke has 1 to {_MOST_POINTS} points, and a radius of 0.5 to {_WIDEST}.")


def _tab() -> str:
    return flask.request.args.get("tab", "")
