"""The page, in a real browser."""

import dataclasses
import re
import shutil
import signal

import pytest
from PIL import Image
from playwright.sync_api import expect

from benchmarks.browser import CHROMIUM, browser, review_process
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.demo import scenes
from cosda_jax.review.answers import Journal
from cosda_jax.review.worker import BATCH
from cosda_jax.weights import store
from tests.helpers import random_arrays
from tests.review.conftest import retarget

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs chromium")]
expect.set_options(timeout=120_000)


@pytest.fixture
def page():
    """A page that must raise no error, and ask nothing of another host."""
    with browser() as context:
        errors, addresses = [], []
        context.set_default_timeout(120_000)
        context.on("weberror", lambda error: errors.append(error.error))
        context.on("request", lambda request: addresses.append(request.url))
        yield context.new_page()
    assert not errors and all(own.startswith("http://127.0.0.1:") for own in addresses)


def shown_spot(page):
    caption, place = page.locator("#whole figcaption"), re.compile(r"(.*) at (\d+), (\d+)")
    expect(caption).to_have_text(place)
    expect(page.locator("#unsure")).to_be_enabled()
    name, x, y = place.fullmatch(caption.text_content()).groups()
    return name, int(x), int(y)


def press(page, key):
    """Answers or undoes, and waits for another spot."""
    before = page.text_content("#whole figcaption")
    page.keyboard.press(key)
    expect(page.locator("#whole figcaption")).not_to_have_text(before)


def answer(page, truth, count):
    given = {}
    for _ in range(count):
        name, x, y = spot = shown_spot(page)
        given[spot] = truth[name][y, x]
        press(page, str(given[spot] + 1))
    return given


def on_disk(workdir, names=scenes.NAMES):
    return Journal(workdir / "review/answers.jsonl", names).read()


def test_a_sitting(page, workdir, truth, streets):
    with review_process(workdir) as (process, address):
        page.goto(address)
        name, x, y = first = shown_spot(page)
        for _ in range(8):
            page.keyboard.press("+")
        middle = """() => {
          const canvas = document.querySelector("#close canvas");
          const [x, y] = [canvas.width / 2, canvas.height / 2];
          return [...canvas.getContext("2d").getImageData(x, y, 1, 1).data];
        }"""
        photo = Image.open(streets / "target/images" / name)
        assert tuple(page.evaluate(middle)[:3]) == photo.getpixel((x, y))

        press(page, " ")
        assert on_disk(workdir).given == {first: IGNORE}
        press(page, "Backspace")
        assert shown_spot(page) == first and not on_disk(workdir).given
        given = answer(page, truth, 20)
        expect(page.locator("#glance .dot")).to_have_count(2)

        (other := page.context.new_page()).goto(f"{address}#teach")
        given |= answer(other, truth, BATCH)
        given |= answer(page, truth, 2)
        expect(other.locator("#activity")).to_have_text(f"Taught by {BATCH} answers")
        other.close()
        page.click("text=Results")
        expect(page.locator("#results section").first.locator(".dot")).to_have_count(3)

        page.click("text=Gallery")
        expect(page.locator("#order")).to_contain_text("Least stable first")
        page.fill("#find-image", "0003")
        expect(page.locator(".card figcaption")).to_have_text(["adapted", "taught"])
        page.click(".card")
        expect(page.locator('#layers [aria-pressed="true"]')).to_have_text("taught")
        box = page.locator("#close canvas").bounding_box()
        unit = box["width"] / 64
        page.mouse.click(box["x"] + 10.5 * unit, box["y"] + box["height"] / 2 + 5.5 * unit)
        page.keyboard.press("7")
        expect(page.locator("#last")).to_have_text("Saved: car")
        process.kill()
        expect(page.locator("#error")).to_contain_text("Your answers are saved")
    assert on_disk(workdir).given == given | {("0003.png", 10, 25): 6}
    assert len(on_disk(workdir).teaching) == BATCH + 1


def test_many_classes_odd_names_and_an_answer_that_cannot_be_saved(page, run, own_streets):
    names = ("<img src=x>", *(f"kind {n}" for n in range(12)), "light", "traffic light")
    spec = dataclasses.replace(store.read_network(run).spec, classes=Classes(names))
    shutil.rmtree(run / "checkpoints")
    network = store.Checkpoint.of_network(spec, random_arrays(spec), trained_head=True)
    store.save(store.step_folder(run, 0), network)
    for path in list(own_streets.glob("target/images/*")):
        path.rename(path.with_stem(f"<b>{path.stem}"))
    retarget(run, own_streets / "target")

    with review_process(run) as (process, address):
        page.set_viewport_size({"width": 380, "height": 700})
        page.goto(address)
        first = shown_spot(page)
        assert first[0].startswith("<b>") and page.text_content("#classes .name") == names[0]
        assert page.evaluate("document.querySelector('#bench').scrollWidth") <= 380
        page.keyboard.type("traffic l")
        expect(page.locator("#classes .name")).to_have_text(["traffic light"])
        press(page, "Enter")

        second, journal = shown_spot(page), run / "review/answers.jsonl"
        away = journal.rename(run / "away")
        page.keyboard.press("2")
        expect(page.locator("#last")).to_have_text("Not saved.")
        away.rename(journal)
        assert shown_spot(page) == second
        press(page, "3")
        process.send_signal(signal.SIGINT)
        assert "More answers are needed" in process.stdout.read() and process.wait() == 0
    assert on_disk(run, names).given == {first: 14, second: 2}
