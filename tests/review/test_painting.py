"""Strokes and the eraser, in the journal and through the server."""

import io

import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image

from cosda_jax.answers.journal import Journal
from cosda_jax.answers.strokes import Spot, Stroke, painted_spots
from cosda_jax.classes import IGNORE
from cosda_jax.demo import scenes
from cosda_jax.review.reviewed_run import open_run
from cosda_jax.review.server import create_app
from cosda_jax.review.session import Session
from cosda_jax.review.worker import Worker
from tests.helpers import noise, save_map, save_picture
from tests.review.conftest import blank_arguments, retarget

SKY, ROAD = map(scenes.NAMES.index, ("sky", "road"))
TOP = {"image": 0, "class": SKY, "radius": 1.5, "points": [[2, 2], [60, 2]], "id": "top"}
BOTTOM = TOP | {"class": ROAD, "points": [[9, 37], [55, 37]], "id": "bottom"}


class Client:
    def __init__(self, workdir):
        self.session = Session(open_run(workdir))
        self.client = create_app(self.session, Worker(self.session), "token").test_client()

    def post(self, path, body, status=200):
        assert self.client.post(f"/token/api/{path}", json=body).status_code == status

    def get(self, path):
        reply = self.client.get(f"/token/api/{path}")
        return reply.json or np.asarray(Image.open(io.BytesIO(reply.data)))


def test_a_stroke_covers_what_shapely_says_and_loses_what_is_painted_over():
    first = Stroke("a", 1, 3.0, [(-5, 4), (30, 9), (12, 25)], "first")
    pixels = np.argwhere(np.ones((40, 30)))
    near = shapely.distance(shapely.LineString(first.points), shapely.points(pixels + 0.5)) <= 3
    assert (first.covers(pixels) == near).all()
    eraser, click = Stroke("a", IGNORE, 15.0, [(30, 9)], ""), Stroke("a", 2, 0.5, [(30.5, 9.5)], "")
    painted = painted_spots([first, eraser, click], lambda _: (40, 30))
    left = np.array([spot[1:] for spot in painted[first]])
    assert first.covers(left).all() and left.min() >= 0 and not eraser.covers(left).any()
    assert painted.keys() == {first, click} and painted[click] == [("a", 30, 9)]


def test_the_eraser_takes_earlier_teaching_answers_until_it_is_undone(tmp_path):
    journal = Journal(tmp_path / "answers.jsonl", ("a", "b"))
    under, check, later, far, other = *(Spot("i", x, 0) for x in (0, 1, 2, 9)), Spot("j", 0, 0)
    journal.ask_checks([check], "frame")
    journal.answer(dict.fromkeys([under, check, far, other], 1))
    before = journal.read()
    journal.paint(Stroke("i", IGNORE, 3.0, [(0, 0)], "eraser"))
    journal.answer({later: 0}, "later")
    assert Journal(journal.path, ("a", "b")).read().given.keys() == {check, later, far, other}
    journal.undo(None, "eraser")
    journal.undo(later, "later")
    assert journal.read() == before


def test_the_overlay_follows_strokes_without_a_decoder(blank):
    client = Client(blank)
    client.post("stroke", TOP)
    assert (client.get("images/0/classes/live") == IGNORE).all()
    client.post("stroke", BOTTOM)
    live = client.get("images/0/classes/live")
    assert (live[2] == SKY).mean() > 0.6 and (live[37, 9:55] == ROAD).all()
    assert set(np.unique(live)) == {SKY, ROAD} and not (blank / "taught").exists()
    assert [own["corrections"] for own in client.get("images")["images"]] == [2, 0, 0, 0, 0]
    assert client.get("status")["unseen"] == sorted(set(range(7)) - {SKY, ROAD})

    client.post("stroke", BOTTOM | {"class": None, "radius": 3, "id": "eraser"})
    assert (client.get("images/0/classes/live") == IGNORE).all()
    for id_ in ("eraser", "bottom"):
        client.post("undo", {"id": id_})
    client.post("stroke", BOTTOM | {"id": "redone"})
    np.testing.assert_equal(Client(blank).get("images/0/classes/live"), live)

    client.post("classes", {"name": "Sky"}, 409)
    client.post("classes", {"name": " kerb "})
    client.post("stroke", BOTTOM | {"class": 7, "id": "kerb", "radius": 2})
    assert client.get("run")["classes"][7]["name"] == "kerb"
    assert (client.get("images/0/classes/live")[37, 9:55] == 7).all()
    ((example,),) = client.get("examples")["examples"][7:]
    assert client.get(example["picture"]).shape == (40, 40, 3) and example["at"][1] > 0.85


def test_strokes_make_a_model_stale_and_leave_with_their_image(review, workdir, own_streets, cosda):
    retarget(workdir, own_streets / "target")
    client = Client(workdir)
    client.post("stroke", TOP)
    assert "taught by 1 strokes" in review("--learn").succeeded().out
    client.post("stroke", BOTTOM | {"image": 1})
    cosda("export", "--checkpoint", workdir / "taught", "--out", workdir / "x.onnx").failed_with(
        "latest answers"
    )
    save_picture(own_streets / "target/images/0001.png", noise(40, 64, 3))
    result = review("--learn").succeeded()
    assert "taught by 1 strokes" in result.out and "1 strokes are set aside" in result.out


@pytest.fixture
def client(workdir):
    return Client(workdir)


def test_a_bad_stroke_is_refused(client):
    paths = [], [[1]], [[1, "x"]], [[1, None]], [[1, 2]] * 2001, None
    for bad in (*({"points": own} for own in paths), {"radius": 0}, {"class": 7}, {"id": ""}):
        client.post("stroke", TOP | bad, 400)
    client.post("classes", {"name": "kerb"}, 409)
    assert not client.session.journal.read().strokes


def test_examples_come_from_the_source_and_neighbours_from_the_gallery(client, streets):
    sources = [Image.open(path) for path in sorted(streets.glob("source/*/*.png"))]
    for own, row in enumerate(client.get("examples")["examples"]):
        square = client.get(row[0]["picture"])
        x, y = (int(40 * share) for share in row[0]["at"])
        assert [
            left
            for image, label in zip(sources[:6], sources[6:], strict=True)
            for left in range(25)
            if (np.asarray(image)[:, left : left + 40] == square).all()
            and np.asarray(label)[y, left + x] == own
        ]
    around = client.get("images/4/neighbours")
    assert (around["previous"]["image"], around["next"], around["place"]) == (3, None, 5)


def test_many_bands_show_true_colour_or_the_encoders_and_can_be_taught(
    cosda, encoder_file, streets, tmp_path
):
    for name, pixels in enumerate(map(Image.open, sorted(streets.glob("target/images/*"))[:2])):
        red, green, blue = np.moveaxis(np.asarray(pixels, np.uint16) * 200, 2, 0)
        stripes = np.indices(red.shape, np.uint16)[1] // 8 % 2 * 9000
        save_map(path := tmp_path / f"bands/{name}.tif", np.dstack([blue, green, red, stripes]))
        with rasterio.open(path, "r+") as file:
            file.descriptions = "blue", "green", "red", "nir"
    more = *blank_arguments(streets, encoder_file), "--target", tmp_path / "bands", "--learn"
    cosda("review", "--workdir", tmp_path / "new", *more).succeeded()
    client = Client(tmp_path / "new")
    assert client.get("run")["views"] == ["true colour", "encoder's bands"]
    for view, band in enumerate((red, stripes)):
        shown = client.get(f"images/1/photo?view={view}")[..., 0]
        assert np.corrcoef(shown.ravel(), band.ravel())[0, 1] > 0.98
    assert client.get("images/1/photo?side=32").shape == (20, 32, 3)
    for x, own in ((4, SKY), (12, ROAD), (36, SKY), (44, ROAD)):
        client.post("stroke", TOP | {"class": own, "points": [[x, 0], [x, 40]], "id": str(x)})
    assert ((client.get("images/1/classes/live") == ROAD) == (stripes > 0)).mean() > 0.75
