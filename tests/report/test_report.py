import html
import itertools
import json
import re
import shlex
import shutil
from html.parser import HTMLParser
from pathlib import Path

import cv2
import numpy as np
import pytest

from benchmarks.browser import CHROMIUM, browser
from cosda_jax import files
from cosda_jax.classes import Classes
from cosda_jax.cli.arguments import parse
from cosda_jax.report import charts
from cosda_jax.report.auto_report import AutoReport
from cosda_jax.report.label_free import LabelFreeCheck, signs_of_trouble
from cosda_jax.run_folder import RunFolder
from cosda_jax.weights import store
from tests.helpers import saved_steps, train_arguments


def test_names_stay_text_in_a_self_contained_report_without_labels(cosda, own_streets, tmp_path):
    hostile = '<script>"&'
    (own_streets / "classes.txt").write_text("\n".join([hostile, *"bcdefg"]))
    (own_streets / "target/images/0000.png").rename(own_streets / "target/images/!<b x=1>\x1b.png")
    cosda(*train_arguments(own_streets, tmp_path / "run", "--config.data.val=")).succeeded()
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "run/report.html").read_text())
    assert hostile in texts
    assert not [tag for tag, a in tags if tag in ("script", "link") or ("x" in a and tag == "b")]
    assert {a["src"][:5] for _, a in tags if "src" in a} == {"data:"}
    for phrase in (
        "<b x=1>",
        "no scores",
        "source loss",
        "slots filled",
        "above the threshold 0.3",
    ):
        assert phrase in "".join(texts)
    (own_streets / "target/images/\x1b[2J.png").touch()
    assert "\\x1b[2J.png is empty" in cosda("inspect", f"folder:{own_streets / 'target'}").out


def test_a_finished_run_is_compared_with_a_baseline(cosda, streets, run, tmp_path):
    earlier = store.step_folder(run, saved_steps(run)[-2])
    data, path = f"folder:{streets / 'val'}", tmp_path / "before.json"
    cosda("evaluate", "--checkpoint", earlier, "--data", data, "--json", path).succeeded()
    before, after = (json.loads(p.read_text()) for p in (path, run / "evaluation.json"))
    assert abs(after["miou"] - before["miou"]) > 0.01

    cosda(*train_arguments(streets, run, "--baseline", earlier)).succeeded()
    text = (run / "report.html").read_text()
    assert f"<b>{after['miou'] - before['miou']:+.2f} mIoU</b>" in text
    for name, iou in after["iou"].items():
        if None not in (iou, before["iou"][name]):
            row = text.split(f"<tr><th>{name}</th>")[1].split("</tr>")[0]
            assert f">{iou - before['iou'][name]:+.1f}<" in row
    assert f"{earlier} at step {saved_steps(run)[-2]}" in text
    assert text.count('alt="baseline"') == 3
    assert commands_in(run)[0][2] == str(earlier if before["miou"] > after["miou"] else run)


def commands_in(run):
    found = re.findall(r'class="command">cosda (.*?)<', (run / "report.html").read_text())
    return [shlex.split(html.unescape(line)) for line in found]


def test_the_next_commands_are_whole(cosda, auto_run, streets):
    predict, review, distill = commands_in(auto_run)
    cosda(*predict).succeeded()
    written = sorted(path.name for path in Path(predict[-1]).glob("*.png"))
    assert written == sorted(path.name for path in streets.glob("target/images/*"))
    shutil.rmtree(predict[-1])
    assert review == ["review", "--workdir", str(auto_run)]
    assert str(parse(distill).checkpoint) == predict[2]


@pytest.mark.parametrize(("count", "distance"), [(11, 35), (20, 28)])
def test_many_classes_have_colours_that_can_be_told_apart(count, distance):
    palette = np.float32([Classes(tuple(map(str, range(count)))).palette]) / 255
    (colors,) = cv2.cvtColor(palette, cv2.COLOR_RGB2Lab)
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(colors, 2)) > distance


def test_a_stored_model_keeps_its_colours(finished_run):
    new = store.describe_spec(store.read_network(finished_run).spec) | {"colors": []}
    old = {key: value for key, value in new.items() if key != "palette_version"}
    seventh = [store.parse_spec(own, finished_run).classes.palette[6] for own in (old, new)]
    assert seventh == [(106, 242, 61), (255, 140, 0)]


def test_a_bad_baseline_is_refused_before_training(cosda, own_streets, finished_run, tmp_path):
    arguments = train_arguments(own_streets, tmp_path / "run", "--baseline")
    cosda(*arguments, tmp_path / "nowhere").failed_with("nowhere", "--baseline")
    (own_streets / "classes.txt").write_text("\n".join("abcdefg"))
    cosda(*arguments, finished_run).failed_with(finished_run, "classes", "--baseline")
    assert not (tmp_path / "run").exists()


def test_the_report_follows_a_run_and_needs_no_labels(cosda, streets, tmp_path, monkeypatch):
    pages, write = [], files.write_text
    monkeypatch.setattr(
        files, "write_text", lambda path, text: pages.append(text) or write(path, text)
    )
    cosda(*train_arguments(streets, tmp_path, "--config.data.val=")).succeeded()
    first, last = (text for text in pages if text.startswith("<!doctype"))
    assert "Under way: step 6 of 12" in first and "Finished: step 12 of 12" in last
    assert "Percent of a sample of target predictions" in first


def test_pseudo_labels_are_not_shown_as_the_truth(cosda, streets, finished_run, tmp_path):
    target, labels, run = streets / "target", tmp_path / "labels", tmp_path / "run"
    cosda("pseudo-label", "--checkpoint", finished_run, "--data", target, "--out", labels)
    flags = "--config.data.val=", f"--config.data.pseudo_labels={labels}"
    cosda(*train_arguments(streets, run, *flags)).succeeded()
    text = (run / "report.html").read_text()
    assert 'alt="prediction"' in text and 'alt="truth"' not in text
    assert 'alt="truth"' in (finished_run / "report.html").read_text()


def test_a_single_point_is_no_curve():
    rows = [{"step": 5, "loss": 2.0}, {"step": 10, "loss": 1.0, "miou": 41.0, "dice": 0.5}]
    check = LabelFreeCheck(Classes(("a", "b")), *np.full((5, 2), 0.5), [])
    report = AutoReport("none", 0, {}, [], check, RunFolder(Path()), None)
    text = report.page(rows, {})
    assert text.count("<polyline") == 1 and "Measured once: mIoU 41, dice 0.5." in text


@pytest.mark.parametrize(
    ("span", "expected"),
    [
        ((0, 2000), [0, 500, 1000, 1500, 2000]),
        ((41.2, 47), [40, 42, 44, 46, 48]),
        ((0, 0), [0, 0.5, 1]),
    ],
)
def test_axes_have_round_numbers(span, expected):
    assert charts.ticks(*span) == pytest.approx(expected)


def test_signs_of_trouble():
    def signs(target, confident=()):
        rows = [{"confident_share": share} for share in confident]
        source = np.array([0.6, 0.3, 0.099, 0.001])
        return " ".join(signs_of_trouble(Classes(tuple("abcd")), rows, source, np.array(target)))

    assert not signs([0.3, 0.69, 0.01, 0], np.linspace(0, 0.8, 12))
    assert signs([0.5, 0.5, 0, 0]).endswith("predictions: c.")
    assert "b covers 97%" in signs([0.02, 0.97, 0.01, 0])
    assert "sure of 80% of pixels, and now 10%" in signs([0.6, 0.3, 0.1, 0], [0.8] * 6 + [0.1] * 2)


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_a_browser_shows_each_kind_of_report(cosda, finished_run, auto_run, tmp_path):
    cosda("compare", finished_run, auto_run, "--out", tmp_path / "both.html").succeeded()
    with browser() as context:
        page = context.new_page()
        for path, last, pictures in (
            (finished_run / "report.html", ["Dictionary", "Settings", "Next"], 9),
            (auto_run / "report.html", ["Curves", "Settings", "Next"], 48),
            (tmp_path / "both.html", ["Curves", "Settings"], 0),
        ):
            page.goto(path.as_uri())
            assert page.locator("h2").all_inner_texts()[-len(last) :] == last
            assert (
                page.evaluate("[...document.images].map(i => i.naturalWidth)") == [384] * pictures
            )
            assert page.locator("polyline").first.is_visible()
            text = page.locator("body").inner_text()
            assert "vegetation" in text and "<" not in text and "None" not in text

        page.goto((auto_run / "report.html").as_uri())
        picture = page.locator("img").first
        for is_large in (True, False):
            picture.click()
            assert (picture.bounding_box()["width"] > 1000) == is_large
        page.emulate_media(color_scheme="dark")
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(22, 24, 28)"
