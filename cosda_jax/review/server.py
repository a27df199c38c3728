"""Serves the review's page to this machine alone."""

import contextlib
import logging
import os
import re
import secrets
import socket
import sys
from collections.abc import Iterator

import flask
from werkzeug.exceptions import HTTPException
from werkzeug.serving import BaseWSGIServer, make_server

from cosda_jax.errors import CosdaError
from cosda_jax.review.api import api_of
from cosda_jax.review.image_api import image_api_of
from cosda_jax.review.session import Session
from cosda_jax.review.worker import Worker

# Any port, since an SSH tunnel may have another at its near end.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_SWITCH_SECONDS = 0.001  # so that an answer need not wait long for a thread that is learning


def serve(session: Session, port: int) -> None:
    """Prints the page's address, and serves it until the user presses Ctrl-C."""
    with listening(session, port) as (address, server), contextlib.suppress(KeyboardInterrupt):
        print(f"Open {address}\nEvery answer is saved at once. Ctrl-C ends the review.", flush=True)
        sys.setswitchinterval(_SWITCH_SECONDS)
        server.serve_forever()


@contextlib.contextmanager
def listening(session: Session, port: int) -> Iterator[tuple[str, BaseWSGIServer]]:
    """Yields the page's address, which holds a new token, and a server that is ready to serve."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise CosdaError(f"Cannot listen on port {port}: {reason}. Give another --port.") from None
    with listener:
        logging.getLogger("werkzeug").setLevel(logging.ERROR)  # it would print every request
        token, worker, port = secrets.token_hex(16), Worker(session), listener.getsockname()[1]
        app = create_app(session, worker, token)
        server = make_server("127.0.0.1", port, app, threaded=True, fd=listener.fileno())
        worker.start()
        try:
            yield f"http://127.0.0.1:{port}/{token}/", server
        finally:
            server.server_close()
            worker.stop()


def create_app(session: Session, worker: Worker, token: str) -> flask.Flask:
    """Builds the application. Every address starts with the token."""
    app = flask.Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = 2**18
    app.json.sort_keys = False  # type: ignore[attr-defined]
    for routes in (api_of(session, worker), image_api_of(session, worker)):
        app.register_blueprint(routes, url_prefix=f"/{token}/api")

    @app.before_request
    def refuse_strangers() -> None:
        request, host = flask.request, flask.request.headers.get("Host", "")
        if not _LOOPBACK.fullmatch(host):
            flask.abort(403, "This page is served only as 127.0.0.1 or localhost.")
        if request.origin not in (None, f"http://{host}"):
            flask.abort(403, "Other pages may not use this one.")
        if not secrets.compare_digest(request.path.split("/")[1].encode(), token.encode()):
            flask.abort(403, "Open the whole address that `cosda review` printed last.")

    @app.get(f"/{token}/")
    @app.get(f"/{token}/<name>")
    def page_file(name: str = "index.html") -> flask.Response:
        # Windows may have other types registered, and browsers then refuse the script.
        return flask.send_from_directory("page", name, mimetype=_TYPES.get(name.split(".")[-1]))

    @app.errorhandler(CosdaError)
    @app.errorhandler(OSError)
    @app.errorhandler(HTTPException)
    def explain(error: Exception) -> flask.Response:
        if isinstance(error, HTTPException):
            return flask.Response(error.description, error.code, mimetype="text/plain")
        text = str(error).encode(errors="backslashreplace")
        return flask.Response(text, 409, mimetype="text/plain")

    @app.after_request
    def add_headers(response: flask.Response) -> flask.Response:
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response

    return app
