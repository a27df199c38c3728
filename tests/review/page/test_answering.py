"""Answering spots on the page."""

import itertools
import signal

from PIL import Image
from playwright.sync_api import expect

from benchmarks.browser import review_process
from cosda_jax.answers.strokes import Spot
from cosda_jax.classes import IGNORE
from cosda_jax.demo import scenes
from cosda_jax.review import worker
from cosda_jax.review.reviewed_run import open_run
from cosda_jax.review.scorecard import PLANNED_CHECKS
from cosda_jax.review.session import Session
from cosda_jax.review.worker import BATCH
from cosda_jax.weights import store
from tests.review.conftest import retarget
from tests.review.page.conftest import (
    IN_A_BROWSER,
    answer,
    click_pixel,
    color_at,
    delay_saves,
    give_classes,
    on_disk,
    press,
    served,
    shown_spot,
)

pytestmark = IN_A_BROWSER


def test_a_sitting(page, workdir, truth, streets):
    with review_process(workdir) as (process, address):
        page.goto(address)
        name, x, y = first = shown_spot(page)
        for _ in range(8):
            page.keyboard.press("+")
        # Twelve pixels now span the view, and the mark leaves its middle only near an edge.
        box = page.locator("#close canvas").bounding_box()
        unit, place = min(box["width"], box["height"]) / 12, []
        for start, length, at, side in (("x", "width", x + 0.5, 64), ("y", "height", y + 0.5, 40)):
            seen = box[length] / unit
            place.append(box[start] + unit * (at - min(max(at - seen / 2, 0), side - seen)))
        photo = Image.open(streets / "target/images" / name)
        assert color_at(page, *place)[:3] == photo.getpixel((x, y))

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
        expect(page.locator(".card .overlay[width]")).to_have_count(2)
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


def test_an_earlier_answer_is_changed_from_the_strip(page, workdir, truth):
    with served(workdir) as address:
        page.goto(address)
        expect(page.locator("#classes button").first.locator("img")).to_have_count(3)
        given = answer(page, truth, 2)
        (first, said), waiting = next(iter(given.items())), shown_spot(page)
        strip, other = page.locator("#strip button"), (said + 1) % len(scenes.NAMES)
        expect(strip).to_have_text([scenes.NAMES[own] for own in reversed(given.values())])
        for key in ("Escape", str(other + 1)):
            strip.last.click()
            expect(page.locator("#question")).to_have_text(f"You said “{scenes.NAMES[said]}”")
            assert shown_spot(page) == first and on_disk(workdir).given == given
            press(page, key)
            assert shown_spot(page) == waiting
        assert on_disk(workdir).given == given | {first: other}
        expect(strip).to_have_count(2)
        press(page, "Backspace")
        assert on_disk(workdir).given == given
        assert page.evaluate("[...document.images].every(img => img.naturalWidth || !img.complete)")


def test_the_view_is_full_at_an_edge_and_the_planned_checks_end(page, workdir, truth):
    session = Session(open_run(workdir))
    *spots, _ = session.ask_checks(PLANNED_CHECKS)
    session.take({spot: truth[spot.image][spot.y, spot.x] for spot in spots})
    session.journal.ask_checks([corner := Spot("0002.png", 63, 0)], session.frame.digest)
    with served(workdir) as address:
        page.goto(address)
        expect(page.locator("#progress")).to_contain_text("99 of 100 checks")
        expect(page.locator("#done")).to_be_hidden()
        answer(page, truth, 1)
        expect(page.locator("#done")).to_contain_text("The planned checks are done.")
        assert shown_spot(page) == corner
        box = page.locator("#close canvas").bounding_box()
        for x, y in itertools.product((1, box["width"] - 2), (1, box["height"] - 2)):
            assert color_at(page, box["x"] + x, box["y"] + y)[3] == 255
        page.click("text=Results")
        expect(page.locator("#results dt")).to_have_text(["control", "adapted", "IoU"])
