"""The page, in a real browser."""

import contextlib
import dataclasses
import re
import shutil
import signal
import threading
import time

import pytest
from PIL import Image
from playwright.sync_api import expect

from benchmarks.browser import CHROMIUM, browser, review_process
from cosda_jax.answers.journal import Journal
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.demo import scenes
from cosda_jax.review import worker
from cosda_jax.review.reviewed_run import open_run
from cosda_jax.review.server import listening
from cosda_jax.review.session import Session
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
    shown_spot(page)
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


def give_classes(run, names):
    spec = dataclasses.replace(store.read_network(run).spec, classes=Classes(names))
    shutil.rmtree(run / "checkpoints")
    network = store.Checkpoint.of_network(spec, random_arrays(spec), trained_head=True)
    store.save(store.step_folder(run, 0), network)


@contextlib.contextmanager
def served(workdir):
    """Serves the page from this process, which is quicker to start, and yields its address."""
    with listening(Session(open_run(workdir)), 0) as (address, server):
        threading.Thread(target=server.serve_forever).start()
        try:
            yield address
        finally:
            server.shutdown()


def delay_saves(monkeypatch):
    save = Journal.answer
    monkeypatch.setattr(Journal, "answer", lambda *given: time.sleep(0.4) or save(*given))


def click_pixel(page, x, y):
    box = page.locator("#close canvas").bounding_box()
    unit = box["width"] / 64
    page.mouse.click(box["x"] + (x + 0.5) * unit, box["y"] + box["height"] / 2 + (y - 19.5) * unit)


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
        expect(page.locator("#glance h3")).to_contain_text("as of 20 checks")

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
        click_pixel(page, 10, 25)
        page.keyboard.press("7")
        expect(page.locator("#last")).to_have_text("Saved: car")
        process.kill()
        expect(page.locator("#error")).to_contain_text("Your answers are saved")
    assert on_disk(workdir).given == given | {("0003.png", 10, 25): 6}
    assert len(on_disk(workdir).teaching) == BATCH + 1


def test_many_classes_odd_names_and_an_answer_that_cannot_be_saved(page, run, own_streets):
    names = ("<img src=x>", *(f"kind {n}" for n in range(12)), "light", "traffic light")
    give_classes(run, names)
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


def test_two_tabs_get_other_spots_and_undo_their_own_answers(page, workdir, truth):
    with served(workdir) as address:
        other = page.context.new_page()
        for own in (page, other):
            own.goto(address)
        assert shown_spot(page) != shown_spot(other)
        ((mine, said),) = answer(page, truth, 1).items()
        theirs = answer(other, truth, 2)
        page.reload()
        expect(page.locator("#undo")).to_contain_text(f"Undo “{scenes.NAMES[said]}”")
        press(page, "Backspace")
        expect(page.locator("#last")).to_contain_text(f"Undone: {scenes.NAMES[said]}, in {mine[0]}")
        assert shown_spot(page) == mine and on_disk(workdir).given == theirs
        press(page, "Shift+Backspace")
        assert on_disk(workdir).given == theirs | {mine: said}

        page.click("text=Results")
        page.once("dialog", lambda dialog: dialog.accept())
        page.click("text=Start the checks again")
        expect(page.locator("#progress")).to_contain_text("0 of 100 checks")


def test_a_double_tap_answers_once_and_a_quick_undo_counts(page, workdir, monkeypatch):
    with served(workdir) as address:
        page.goto(address)
        first = shown_spot(page)
        # The second tap comes as soon as the next spot is drawn.
        page.evaluate("""() => new MutationObserver((_, observer) => {
          observer.disconnect();
          const tap = new KeyboardEvent("keydown", { key: "1", bubbles: true });
          setTimeout(() => document.body.dispatchEvent(tap), 50);
        }).observe(document.querySelector("#whole figcaption"), { childList: true })""")
        press(page, "1")
        second = shown_spot(page)
        delay_saves(monkeypatch)
        page.keyboard.press("2")
        page.keyboard.press("Backspace")
        expect(page.locator("#last")).to_contain_text("Undone: sidewalk")
        assert shown_spot(page) == second and on_disk(workdir).given == {first: 0}


def test_corrections_are_all_saved_and_undo_takes_the_marked_one(page, workdir, monkeypatch):
    delay_saves(monkeypatch)
    with served(workdir) as address:
        page.goto(f"{address}#image/3/0/0")
        expect(page.locator("#layers button")).not_to_have_count(0)
        click_pixel(page, 10, 25)
        page.keyboard.press("7")
        click_pixel(page, 40, 5)
        expect(page.locator("#last")).to_have_text("Saved: car")
        page.keyboard.press("1")
        expect(page.locator("#last")).to_have_text("Saved: road")
        click_pixel(page, 12, 25)  # beside the first, where there is nothing to undo
        page.keyboard.press("Backspace")
        click_pixel(page, 10.6, 25)  # on its ring
        expect(page.locator("#undo")).to_contain_text("car")
        page.keyboard.press("Backspace")
        expect(page.locator("#last")).to_have_text("Undone: car, in 0003.png at 10, 25")
    assert on_disk(workdir).given == {("0003.png", 40, 5): 0}


def test_the_taught_model_catches_up_after_the_tab_is_closed(page, workdir, truth, monkeypatch):
    monkeypatch.setattr(worker, "_PAUSE", 0.5)
    with served(workdir) as address:
        page.goto(f"{address}#teach")
        answer(page, truth, 3)
        expect(page.locator("#activity")).to_have_text("Taught by 3 answers")
        press(page, "Backspace")
        other = page.context.new_page()
        page.close()
        other.goto(f"{address}#results")
        expect(other.locator("#activity")).to_have_text("Taught by 2 answers")
    assert store.read_network(workdir / "taught").step > 1


def test_typing_a_name_answers_and_undoes_nothing_else(page, run):
    give_classes(run, names := ("ground", "1st", "2nd", "sand"))
    with served(run) as address:
        page.goto(address)
        first = shown_spot(page)
        page.keyboard.type("2nd")
        press(page, "Enter")
        second = shown_spot(page)
        for key in ("x", "Backspace", "Backspace", *"sand"):
            page.keyboard.press(key)
        press(page, "Enter")
    assert on_disk(run, names).given == {first: 2, second: 3}
