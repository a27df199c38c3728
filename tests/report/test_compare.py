"""`cosda compare`, on work directories that are written by hand and on real ones."""

import dataclasses
import json
import re
import shutil
import tomllib
from xml.etree import ElementTree

import pytest
import scipy.stats

from cosda_jax.classes import CITYSCAPES
from cosda_jax.cli import main
from cosda_jax.cli.arguments import parse
from cosda_jax.config import flatten, load_config, resolve, with_overrides
from cosda_jax.report.compare.paper import quote_for
from cosda_jax.report.compare.scored_run import ScoredRun
from cosda_jax.report.compare.statistics import paired_gain
from tests.helpers import ROOT, config_from
from tests.paper_commands import experiments

STREETS = {"iou": dict.fromkeys(CITYSCAPES.names, 40), "miou16": 41, "miou13": 42, "images": 500}


@pytest.fixture
def stored(tmp_path):
    """Writes a run with only the files and keys that the first release wrote."""

    def write(name, cell=50, config="default", scores=(), **settings):
        settings = {"data.val": "folder:/val"} | {
            k.replace("__", "."): v for k, v in settings.items()
        }
        settings = resolve(with_overrides(load_config(config), settings))
        iou = {"background": 90, "cell": cell, "<rare>": None}
        base = {"miou": (90 + cell) / 2, "iou": iou, "pixel_accuracy": 95, "images": 8}
        rows = [{"step": 10, "source_loss": 1}, {"step": settings.steps, "source_loss": 1 / cell}]
        (folder := tmp_path / name).mkdir(parents=True)
        (folder / "config.json").write_text(json.dumps(dataclasses.asdict(settings)))
        (folder / "evaluation.json").write_text(json.dumps(base | dict(scores)))
        (folder / "metrics.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        return folder

    return write


def row(text, name):
    return re.split(r"  +", next(x for x in text.splitlines() if x.startswith(f"{name}  ")))[1:]


def test_a_paired_gain_is_that_of_a_paired_t_test():
    scores, controls = [61.0, 65.5, 58.2, 60.1], [60.0, 63.1, 58.0, 57.7]
    expected = scipy.stats.ttest_rel(scores, controls).confidence_interval(0.95)
    assert paired_gain(scores, controls) == pytest.approx((1.5, *expected))
    assert str(paired_gain([3, 4], [1, 2])) == "+2.00 (+2.00 to +2.00)"
    assert str(paired_gain([3], [4])) == "-1.00"


def test_seeds_are_grouped_and_paired(cosda, stored, tmp_path):
    plain = [stored(f"a{seed}", 50 + 10 * seed, seed=seed, log_every=1 + seed) for seed in range(3)]
    cells = {2: 73, 0: 51, 1: 62, 7: 62}
    cosine = [stored(f"b{seed}", x, seed=seed, cosine__weight=0.5) for seed, x in cells.items()]
    saving = "--json", tmp_path / "t.json", "--out", tmp_path / "t.html"
    out = cosda("compare", *plain, *cosine, plain[0], *saving).succeeded().out
    assert row(out, "cell") == row(out, "Foreground mIoU") == ["60.00 ± 10.00", "62.00 ± 8.98"]
    assert (row(out, "<rare>"), row(out, "cosine.weight")) == (["-", "-"], ["1.0", "0.5"])
    assert "log_every" not in out and "quoted" not in out
    # The differences are 1, 2 and 3, and t is 4.303 at two degrees of freedom.
    assert "B over A: +2.00 (-0.48 to +4.48) Foreground mIoU; 95% interval over 3" in out
    _, second = json.loads(saving[1].read_text())["groups"]
    assert second["settings"] == {"cosine.weight": 0.5}
    assert second["means"]["mIoU"]["gain"]["mean"] == 1
    page = saving[3].read_text()
    (chart,) = map(ElementTree.fromstring, re.findall("<svg.*?</svg>", page))
    colors = [line.get("style") for line in chart.iter("g")]
    assert [colors.count(color) for color in dict.fromkeys(colors)] == [3, 4]
    assert "&lt;rare&gt;" in page and "<rare>" not in page
    cosda("compare", *plain, *saving).failed_with("--overwrite")


def test_no_interval_is_made_up(cosda, stored):
    result = cosda("compare", stored("a"), stored("again", 52), stored("b", 55, seed=1, steps=20))
    assert "repeats the settings and seed" in result.succeeded().err
    assert "B over A: +2.00 Foreground mIoU; one seed" in result.out
    assert "C over A: +5.00 Foreground mIoU; no seed in common" in result.out


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ({"data__val": "folder:/other"}, "folder:/val and folder:/other"),
        ({"data__ignore_labels": "3"}, "data.ignore_labels differs"),
        ({"scores": {"images": 7}}, "8 and 7 images"),
        ({"scores": {"iou": {"background": 1, "nucleus": 2}}}, "classes differ"),
        ({"scores": {"label_pixels": {"cell": 6}}}, "labels differ"),
    ],
)
def test_other_validation_sets_are_refused(cosda, stored, other, reason):
    runs = stored("old"), stored("new", scores={"label_pixels": {"cell": 5}}), stored("b", **other)
    cosda("compare", *runs).failed_with("different validation sets", reason)


def test_a_copy_of_a_set_is_the_same_set(cosda, stored, streets, own_streets):
    places = streets / "val", own_streets / "val"
    runs = [stored(str(seed), seed=seed, data__val=str(x)) for seed, x in enumerate(places)]
    cosda("compare", *runs).succeeded()
    shutil.copy(places[1] / "images/0000.png", places[1] / "images/0001.png")
    cosda("compare", *runs).failed_with("different validation sets")


def test_bad_runs_get_one_error(cosda, stored, tmp_path):
    cosda("compare", tmp_path / "lost").failed_with("holds no run")
    cosda("compare", stored("blind", data__val="")).failed_with("has no scores", "--val")
    cosda("compare", stored("torn", scores={"iou": [1]})).failed_with("evaluation.json is damaged")
    cosda("compare", stored("a"), "--out", tmp_path / "a.pdf").failed_with("in .html")


def test_two_stage_runs_group_despite_their_own_labels(cosda, stored, tmp_path):
    for seed in "01":
        stored(f"{seed}/stage2", seed=seed, data__pseudo_labels=f"/runs/{seed}/pseudo_labels")
    assert "B:" not in cosda("compare", tmp_path / "0", tmp_path / "1").succeeded().out


def test_auto_runs_of_an_earlier_release_stay_apart(cosda, stored):
    runs = stored("old"), stored("new", seed=1, scores={"label_pixels": {}})
    assert "B:" not in cosda("compare", *runs).succeeded().out
    for folder in runs:
        (folder / "stages.json").write_text("{}")
    assert row(cosda("compare", *runs).out, "auto's method") == ["earlier release", "-"]


def test_real_runs_and_a_control_are_compared(cosda, run, auto_run):
    folders = auto_run / "control", auto_run, run
    out = cosda("compare", *folders).succeeded().out
    scores = [json.loads((folder / "evaluation.json").read_text()) for folder in folders]
    assert row(out, "mIoU") == [f"{own['miou']:.2f}" for own in scores]
    assert row(out, "network") == ["control", "-", "-"]
    config = json.loads((run / "config.json").read_text())
    (run / "config.json").write_text(json.dumps(config | {"steps": 99}))
    assert "is not finished. Its scores are those of step 12" in cosda("compare", run).err


def test_every_documented_row_gets_its_own_figure():
    rows = list(experiments())
    assert len(rows) == 32
    for figure, arguments in rows:
        quote = quote_for(ScoredRun(ROOT, flatten(config_from(parse(arguments))), STREETS, []))
        assert (quote.figure, quote.departures) == (figure, []), arguments


def test_a_quoted_figure_is_marked_and_says_how_the_run_departs(cosda, stored):
    data = {"data__source": "synthia:/s", "data__val": "cityscapes/val:/c", "scores": STREETS}
    short = stored("a", config="synthia_fcn", steps=20, **data)
    others = stored("b", config="synthia_fcn", cosine__weight=0, **data), stored("c", **data)
    out = cosda("compare", short, *others).succeeded().out
    assert row(out, "Paper's mIoU16 (quoted)") == ["36.5", "-", "-"]
    assert "Table 1, for synthia_fcn. The run departs from it in steps, data.source_images." in out


def test_the_version_is_the_projects(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert capsys.readouterr().out == f"cosda {project['version']}\n"
