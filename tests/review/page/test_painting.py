"""Painting, the gallery, and starting from nothing, on the page."""

import numpy as np
import rasterio
from PIL import Image
from playwright.sync_api import expect

import cosda_jax
from cosda_jax.classes import CITYSCAPES
from cosda_jax.demo import scenes
from cosda_jax.weights import store
from tests.helpers import save_map
from tests.review.conftest import blank_arguments
from tests.review.page.conftest import (
    IN_A_BROWSER,
    click_pixel,
    color_at,
    on_disk,
    on_screen,
    press,
    served,
    shown_spot,
)

pytestmark = IN_A_BROWSER


def drag(page, start, end, button="left"):
    page.mouse.move(*on_screen(page, *start))
    page.mouse.down(button=button)
    page.mouse.move(*on_screen(page, *end), steps=3)
    page.mouse.up(button=button)


def wait_for_image(page, name):
    expect(page.locator("#whole figcaption")).to_have_text(name)
    expect(page.locator("#waiting")).to_be_hidden()


def test_strokes_are_saved_erased_and_undone(page, workdir, streets):
    photo = Image.open(streets / "target/images/0003.png")
    with served(workdir) as address:
        page.goto(f"{address}#image/3/0/0")
        wait_for_image(page, "0003.png")
        page.keyboard.press("7")
        drag(page, (10, 25), (30, 25))
        expect(page.locator("#last")).to_have_text("Saved: car")
        (stroke,) = on_disk(workdir).strokes
        assert (stroke.image, stroke.answer) == ("0003.png", 6)
        np.testing.assert_allclose(
            np.array(stroke.points)[[0, -1]], [[10.5, 25.5], [30.5, 25.5]], atol=0.1
        )
        expect(page.locator('#layers [aria-pressed="true"]')).to_have_text("taught")
        expect(page.locator("#under")).to_have_text("car")

        page.locator("#opacity").fill("0")
        page.keyboard.press("e")
        drag(page, (20, 20), (20, 30))
        expect(page.locator("#last")).to_have_text("Saved: eraser")
        car = CITYSCAPES.colors[CITYSCAPES.names.index("car")]
        assert color_at(page, *on_screen(page, 12, 25))[:3] == car
        np.testing.assert_allclose(
            color_at(page, *on_screen(page, 20, 25))[:3], photo.getpixel((20, 25)), atol=12
        )
        page.reload()
        expect(page.locator("#undo")).to_contain_text("eraser")
        page.keyboard.press("Backspace")
        expect(page.locator("#last")).to_contain_text("Undone: eraser")
        assert [own.id for own in on_disk(workdir).strokes] == [stroke.id]

        page.keyboard.press("Escape")
        expect(page.locator(".card:has(.corrected) p")).to_have_text("0003.png✓ 1 correction")


def test_looking_around_an_image_and_the_gallery(page, workdir, streets):
    page.set_viewport_size({"width": 700, "height": 400})
    with served(workdir) as address:
        page.goto(f"{address}#gallery")
        expect(page.locator("#order")).to_contain_text("Least stable first")
        page.reload()  # so that the cards are in their last order
        expect(page.locator(".card")).to_have_count(5)
        page.wait_for_selector("#cards[style]")
        names = page.locator(".card .name").all_text_contents()
        page.locator(".card").nth(3).scroll_into_view_if_needed()
        scrolled = page.locator("#gallery").evaluate("own => own.scrollTop")
        page.locator(".card").nth(3).click()
        wait_for_image(page, names[3])
        for key, place in (("ArrowRight", 4), ("ArrowLeft", 3)):
            page.keyboard.press(key)
            wait_for_image(page, names[place])
        expect(page.locator("#pager span")).to_have_text("4 of 5")
        page.go_back()
        expect(page.locator(".card[aria-current] .name")).to_have_text(names[3])
        assert page.locator("#gallery").evaluate("own => own.scrollTop") == scrolled > 0

        page.set_viewport_size({"width": 1400, "height": 720})
        page.locator(".card").nth(3).click()
        wait_for_image(page, names[3])
        photo, at = Image.open(streets / "target/images" / names[3]), on_screen(page, 50, 30)
        page.mouse.move(*at)
        predicted = cosda_jax.load(workdir).predict(photo)[30, 50]
        expect(page.locator("#under")).to_have_text(scenes.NAMES[predicted])
        page.locator("#opacity").fill("0")
        for _ in range(4):
            page.mouse.wheel(0, -100)
        page.locator("#brightness").fill("1")
        doubled = np.minimum(2 * np.array(photo.getpixel((50, 30))), 255)
        assert color_at(page, at[0] + 10, at[1] - 10)[:3] == tuple(doubled)
        page.click("#fit")
        page.keyboard.press("1")
        drag(page, (10, 10), (20, 10), "right")
        click_pixel(page, 30, 10)
        expect(page.locator("#last")).to_have_text("Saved: road")
    (stroke,) = on_disk(workdir).strokes
    np.testing.assert_allclose(stroke.points, [[20.5, 10.5]], atol=0.15)


def test_starting_from_nothing(page, blank):
    with served(blank) as address:
        page.goto(address)
        expect(page.locator("#unseen button")).to_have_count(len(scenes.NAMES))
        first = shown_spot(page)
        press(page, "1")
        page.click("nav >> text=Check")
        expect(page.locator("#waiting")).to_contain_text("there is none yet")
        page.go_back()

        name, *_ = shown_spot(page)
        page.click("#add-class input")
        page.keyboard.type("<i>bus 2\n")
        page.click('#unseen button:has-text("<i>bus 2")')
        wait_for_image(page, name)
        expect(page.locator("#question")).to_have_text("Painting “<i>bus 2”")
        drag(page, (10, 5), (30, 5))
        expect(page.locator("#under")).to_have_text("<i>bus 2")
        expect(page.locator("#classes button").last.locator("img")).to_have_count(1)
        page.click("nav >> text=Check")
        shown_spot(page)
        expect(page.locator("#activity")).to_have_text("Taught by 1 answer and 1 stroke")
    assert store.read_network(blank / "taught").spec.classes.names[-1] == "<i>bus 2"
    assert on_disk(blank).given == {first: 0}


def test_the_switch_shows_the_encoders_bands(page, cosda, streets, encoder_file, tmp_path):
    # Red is bright on the left, and infrared at the top. Blue holds nothing, so it is left out.
    noise = np.random.default_rng(0).integers(500, 900, (40, 64, 4), np.uint16)
    for band, part in enumerate((np.s_[10:30, :], np.s_[:, :32], np.s_[:20, :]), 1):
        noise[..., band][part] += 9000
    save_map(path := tmp_path / "bands/scene.tif", noise)
    with rasterio.open(path, "r+") as file:
        file.descriptions = "blue", "green", "red", "nir"
    more = *blank_arguments(streets, encoder_file), "--target", path.parent, "--learn"
    cosda("review", "--workdir", tmp_path / "new", *more).succeeded()
    with served(tmp_path / "new") as address:
        page.goto(f"{address}#image")
        wait_for_image(page, "scene.tif")
        left, right = on_screen(page, 10, 30), on_screen(page, 50, 10)
        assert color_at(page, *left)[0] > 200 > color_at(page, *right)[0]
        page.click("#views >> text=encoder's bands")
        for _ in range(1200):
            if color_at(page, *right)[0] > 200:
                break
            page.wait_for_timeout(100)
        assert color_at(page, *left)[0] < 200 < color_at(page, *right)[0]
