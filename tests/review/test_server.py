"""The page's server: whom it answers, and with what."""

import io
import socket

import numpy as np
import pytest
from PIL import Image

import cosda_jax
from cosda_jax.review.reviewed_run import open_run
from cosda_jax.review.server import create_app
from cosda_jax.review.session import Session
from cosda_jax.review.worker import Worker

SPOT = {"image": 1, "x": 2, "y": 3, "class": 4}


@pytest.fixture
def session(workdir):
    return Session(open_run(workdir))


@pytest.fixture
def client(session):
    return create_app(session, Worker(session), "token").test_client()


def test_it_needs_the_token_and_its_own_host_and_origin(client, session):
    for path in ("/", "/main.js", "/tokem/", "/é/api/run", "/api/images/0/photo"):
        assert client.get(path).status_code == 403
    foreign = "http://example.test", "http://localhost:1", "null"
    for headers in ({"Host": "localhost.example.test"}, *({"Origin": own} for own in foreign)):
        assert client.post("/token/api/answer", json=SPOT, headers=headers).status_code == 403
    assert not session.journal.read().given
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert client.post("/token/api/answer", json=SPOT, headers=tunnel).status_code == 200
    assert session.journal.read().given == {("0001.png", 2, 3): 4}
    assert "default-src 'self'" in client.get("/token/").headers["Content-Security-Policy"]


def test_it_serves_and_takes_only_what_the_run_has(client, session):
    for path in ("../api.py", "%2e%2e%2fapi.py", "api/images/5/photo", "api/images/0/classes/x"):
        assert client.get(f"/token/{path}").status_code == 404
    assert client.get("/token/api/images/0/photo?box=0,0,65,9").status_code == 400
    for body in (SPOT | {"class": 7}, SPOT | {"x": 64}, SPOT | {"y": 1.5}, {"image": 0}, []):
        assert client.post("/token/api/answer", json=body).status_code in (400, 409)
    assert not session.journal.read().given


def test_pictures_show_the_image_and_what_predict_gives(client, session, streets):
    def fetched(path):
        return np.asarray(Image.open(io.BytesIO(client.get(f"/token/api/images/2/{path}").data)))

    image = Image.open(streets / "target/images/0002.png")
    np.testing.assert_equal(fetched("photo?box=5,6,20,30"), np.asarray(image)[6:30, 5:20])
    predicted = cosda_jax.load(session.run.workdir).predict(image)
    assert (fetched("classes/adapted") == predicted).mean() > 0.97


def test_a_port_in_use_is_one_line_of_error(review):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        review("--port", taken.getsockname()[1]).failed_with("another --port")
