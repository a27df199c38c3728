"""Drives the page in a real browser."""

import contextlib
import dataclasses
import re
import shutil
import threading
import time

import pytest
from playwright.sync_api import expect

from benchmarks.browser import CHROMIUM, browser
from cosda_jax.answers.journal import Journal
from cosda_jax.classes import Classes
from cosda_jax.demo import scenes
from cosda_jax.review.reviewed_run import open_run
from cosda_jax.review.server import listening
from cosda_jax.review.session import Session
from cosda_jax.weights import store
from tests.helpers import random_arrays

IN_A_BROWSER = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs chromium")]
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


def on_screen(page, x, y):
    """Finds a pixel's middle while the whole image of 64x40 is on show."""
    box = page.locator("#close canvas").bounding_box()
    unit = min(box["width"] / 64, box["height"] / 40)
    middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    return middle[0] + (x - 31.5) * unit, middle[1] + (y - 19.5) * unit


def click_pixel(page, x, y):
    page.mouse.click(*on_screen(page, x, y))


def color_at(page, x, y):
    """Reads the close view at a point of the window."""
    script = """(canvas, [x, y]) => {
      const { left, top } = canvas.getBoundingClientRect();
      return [...canvas.getContext("2d").getImageData(x - left, y - top, 1, 1).data];
    }"""
    return tuple(page.locator("#close canvas").evaluate(script, [x, y]))
