"""A review with no source and no run."""

import json

import pytest
from PIL import Image

import cosda_jax
from cosda_jax.classes import Classes
from cosda_jax.demo import scenes
from cosda_jax.review.blank import with_added
from tests.review.conftest import Review, blank_arguments, fill_in, write_rows


@pytest.mark.slow
def test_files_alone_teach_a_model_that_checks_score_and_commands_take(
    cosda, blank, streets, encoder_file, truth, labelled_target, tmp_path
):
    review, taught = Review(cosda, blank), blank / "taught"
    review("--ask", "check", "--out", tmp_path / "q.csv").failed_with("no model to check yet")
    result = review.results("--answers", fill_in(review.ask("teach", 30), truth))
    assert result["foreground_iou"] == {} and result["next"]["do"] == "check"
    review("--answers", fill_in(review.ask("check", 600), truth)).succeeded()
    # The command that began it goes on with it, and the checks score a later model too.
    more = "--answers", fill_in(review.ask("teach", 60), truth)
    result = review.results(*blank_arguments(streets, encoder_file), *more)
    cosda(
        "evaluate", "--checkpoint", taught, "--data", labelled_target, "--json", taught / "x.json"
    )
    true = json.loads((taught / "x.json").read_text())["miou"]
    ((low, middle, high),) = result["foreground_iou"].values()
    assert true > 20 and abs(middle - true) < high - low < 15
    assert result["use"] == "taught" and "gain" not in result
    cosda(*result["command"].split()[1:-1], tmp_path / "out").succeeded()
    assert len(list(tmp_path.glob("out/*.png"))) == 5


def test_it_waits_for_two_classes_and_predicts_no_other(cosda, blank, streets, tmp_path):
    review, rows = Review(cosda, blank), [("0000.png", 30, 1, "sky"), ("0000.png", 30, 38, "road")]
    result = review.results("--answers", write_rows(tmp_path / "a.csv", rows[:1]))
    assert result["next"]["do"] == "teach" and not (blank / "taught").exists()
    assert "from nothing" in review("--answers", write_rows(tmp_path / "a.csv", rows)).out
    said = cosda_jax.load(blank / "taught").predict(Image.open(streets / "target/images/0000.png"))
    assert {scenes.NAMES[own] for own in said.flat} == {"sky", "road"}
    cosda("export", "--checkpoint", blank, "--out", tmp_path / "x.onnx").failed_with("new/taught?")


def test_other_data_never_joins_a_review_under_way(cosda, blank, workdir, streets, tmp_path):
    review, names = Review(cosda, blank), tmp_path / "names.txt"
    review("--target", streets / "val", "--learn").failed_with("began with data.target")
    names.write_text("\n".join([*scenes.NAMES[1:], "dog"]))
    review("--classes", names, "--learn").failed_with(f"lacks {scenes.NAMES[0]}")
    names.write_text("\n".join([*scenes.NAMES, "dog"]))
    Review(cosda, workdir)("--classes", names, "--learn").failed_with("not trained on 'dog'")
    for _ in range(2):
        review("--classes", names, "--learn").succeeded()
    assert (blank / "review/answers.jsonl").read_text().count("dog") == 1
    Review(cosda, tmp_path / "other")("--classes", names).failed_with("give both")
    assert not (tmp_path / "other").exists()


def test_an_added_class_gets_a_value_and_a_colour_of_its_own():
    colors = Classes(("a", "b", "c")).palette[1:]
    classes = Classes(("a", "b"), colors, ((0, 0), (1, 1), (4, 255)), ranges=((1, 3, 1),))
    more = with_added(classes, ["c", "d"])
    assert more.value_of_class == (0, 1, 5, 6) and len(set(more.palette)) == 4
