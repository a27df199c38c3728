import json
from html.parser import HTMLParser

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
    page = (run / "report.html").read_text()
    assert f"<b>{after['miou'] - before['miou']:+.2f} mIoU</b>" in page
    for name, iou in after["iou"].items():
        if None not in (iou, before["iou"][name]):
            row = page.split(f"<tr><th>{name}</th>")[1].split("</tr>")[0]
            assert f">{iou - before['iou'][name]:+.1f}<" in row
    assert f"{earlier} at step {saved_steps(run)[-2]}" in page
    assert page.count('alt="baseline"') == 3


def test_a_bad_baseline_is_refused_before_training(cosda, own_streets, finished_run, tmp_path):
    arguments = train_arguments(own_streets, tmp_path / "run", "--baseline")
    cosda(*arguments, tmp_path / "nowhere").failed_with("nowhere", "--baseline")
    (own_streets / "classes.txt").write_text("\n".join("abcdefg"))
    cosda(*arguments, finished_run).failed_with(finished_run, "classes", "--baseline")
    assert not (tmp_path / "run").exists()
