"""Measures `cosda review` with answers that are simulated from each pair's `target_labelled`.

    python -m benchmarks.review_study --study runs/study [--cosine]

It reviews copies of the finished `auto` runs in the work directory of study.py, and makes those
that are absent. Each result is kept in --workdir, so it can be stopped and continued.
"""

import argparse
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from benchmarks import auto_study
from benchmarks.tasks import DATA, PAIRS, TASKS, summary
from cosda_jax import devices, files
from cosda_jax.answers.journal import Journal, Spot
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.pictures.pixels import resize_label
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.encoded.cache import CACHE_FOLDER
from cosda_jax.encoded.encoder import DecodersSegmenter
from cosda_jax.kernels.allocator import keep_freed_memory
from cosda_jax.method.cosine import batch_term
from cosda_jax.method.estimates import Population, interval, mean_iou
from cosda_jax.method.strata import next_spots
from cosda_jax.models.networks import Arrays
from cosda_jax.models.resize import resize_nearest
from cosda_jax.review.frame import predicted_classes
from cosda_jax.review.reviewed_run import open_run
from cosda_jax.review.scorecard import estimate
from cosda_jax.review.session import Session
from cosda_jax.scoring.evaluate import evaluate_heads
from cosda_jax.scoring.scores import Scores, count_pixels
from cosda_jax.step import teaching

BATCHES = (50, 50, 50, 50)
CHECKS, DRAWS, _LARGE_GAIN = 200, 200, 15
_SLIPS, _REACH = 0.05, 2  # of a careless answer: the share that is any class, and pixels off


def session_on_copy(run: Path, folder: Path, target: str = "") -> Session:
    """Opens a fresh review of a finished run, in `folder`."""
    files.remove(folder)
    ignored = shutil.ignore_patterns("review", "taught", "tensorboard", CACHE_FOLDER)
    shutil.copytree(run, folder, ignore=ignored)
    auto_study.share_cache(folder, run / CACHE_FOLDER)
    config = files.read_json(folder / "config.json")
    config["data"]["target"] = target or config["data"]["target"]
    files.write_json(folder / "config.json", config)
    return Session(open_run(folder))


def labels_of(session: Session, address: str) -> dict[str, np.ndarray]:
    """Reads the truth of each target image, at its own size."""
    ignored = session.run.settings.data.ignore_labels
    dataset = open_dataset(address, session.classes, labels="required", ignore_labels=ignored)
    examples = (read_example(dataset, index) for index in range(len(dataset)))
    return {
        str(session.run.target.find(name)): resize_label(np.asarray(label), image.size)
        for name, image, label, _ in examples
    }


def careless_answer(rng: np.random.Generator, label: np.ndarray, spot: Spot, classes: int) -> int:
    if rng.random() < _SLIPS:
        return int(rng.integers(classes))
    place = np.add((spot.y, spot.x), rng.integers(-_REACH, _REACH + 1, 2))
    return int(label[tuple(place.clip(0, np.subtract(label.shape, 1)))])


def teach(session: Session, labels: dict[str, np.ndarray], is_careless: bool) -> None:
    """Starts over and answers every batch. Learning starts afresh too, so once is enough."""
    rng, classes = np.random.default_rng(session.run.settings.seed), len(session.classes)
    session.journal.path.unlink(missing_ok=True)
    session.journal = Journal(
        session.journal.path, session.classes.names, session.run.target.content
    )
    for count in BATCHES:
        answers = {}
        for spot in session.ask_teaching(count):
            label = labels[spot.image]
            exact = int(label[spot.y, spot.x])
            answers[spot] = careless_answer(rng, label, spot, classes) if is_careless else exact
        session.take(answers)
    session.learn()


def scores_on_val(session: Session, decoders: dict[str, Arrays], address: str) -> dict[str, float]:
    run, ignored = session.run, session.run.settings.data.ignore_labels
    val = open_dataset(address, session.classes, labels="required", ignore_labels=ignored)
    segmenter = DecodersSegmenter(run.base.encoder, list(decoders.values()))
    scores = evaluate_heads(segmenter, val, run.target.bad_files, 2)
    return {name: own.headline[1] for name, own in zip(decoders, scores, strict=True)}


def true_scores(session: Session, labels: dict[str, np.ndarray]) -> dict[str, float]:
    """Scores each model on every pixel of the target that has data."""
    scores, classes = {}, session.classes
    for name, model in session.models().items():
        total: Any = 0
        for image, label in labels.items():
            photo, no_data = session.run.target.read(image)
            label = label if no_data is None else np.where(no_data, np.uint8(IGNORE), label)
            total += count_pixels(label, model.segmenter.predict(photo), len(classes))
        scores[name] = Scores(classes, total, len(labels)).headline[1]
    return scores


def check(session: Session, labels: dict[str, np.ndarray]) -> dict[str, Any]:
    frame, models = session.frame, session.models()
    predicted = {name: predicted_classes(session.run, frame, own) for name, own in models.items()}
    numbers, x, y = frame.places
    answers = np.zeros(len(x), int)
    for number, region in frame.regions.items():
        inside = np.flatnonzero(numbers == number)
        answers[inside] = labels[region.image][y[inside], x[inside]]
    truth = true_scores(session, labels)
    return repeat_checks(frame.population, predicted, answers, truth, session.classes)


def repeat_checks(
    population: Population,
    predicted: dict[str, np.ndarray],
    answers: np.ndarray,
    truth: dict[str, float],
    classes: Classes,
) -> dict[str, Any]:
    """Checks again and again with other spots, and compares the intervals with the truth."""
    strata, rng = population.strata, np.random.default_rng(0)
    truth = truth | {"gain": truth["adapted"] - truth["control"]}
    members = [np.flatnonzero(strata.of_pixel == own) for own in range(len(strata.shares))]
    chances = [np.cumsum(population.areas[own], dtype=float) for own in members]
    free = np.ones(len(strata.of_pixel), bool)
    plan = strata.of_pixel[next_spots(strata, np.zeros(0, int), free, CHECKS)]

    def intervals(count: int, predicted: dict[str, np.ndarray]) -> dict[str, list[float]]:
        picks = (np.searchsorted(chances[h], rng.random() * chances[h][-1]) for h in plan)
        pixels = np.array([members[h][pick] for h, pick in zip(plan, picks, strict=True)])[:count]
        found = estimate(population, predicted, pixels, answers[pixels], classes)
        means = {name: mean_iou(own, classes.background) for name, own in found.iou.items()}
        means["gain"] = found.differences["adapted", "control"]
        return {name: interval(own) for name, own in means.items()}

    repeats, result = [intervals(CHECKS, predicted) for _ in range(DRAWS)], {}
    for name, value in truth.items():
        low, middle, high = np.transpose([own[name] for own in repeats])
        result[name] = {
            "truth": value,
            "held": 100 * np.mean((low <= value) & (value <= high)),
            "reach": np.mean(high - low) / 2,
            "bias": np.mean(middle - value),
        }
    if (
        abs(truth["gain"]) >= _LARGE_GAIN
    ):  # either way round, since the two models are treated alike
        pair = {name: predicted[name] for name in ("control", "adapted")}
        ends = np.sign(truth["gain"]) * np.array([intervals(100, pair)["gain"] for _ in repeats])
        result["gain"]["called in 100"] = 100 * np.mean(ends.min(1) > 0)
    return result


def add_cosine_loss(weight: float = 1.0, threshold: float = 0.6) -> None:
    """Adds the paper's loss, from pseudo-labelled features toward the batch's answered ones."""
    usual = teaching.teaching_loss

    def loss(logits: Array, features: Array, labels: Array, offsets: Array) -> Array:
        batch, rows, columns, _ = features.shape
        answers = labels[..., 1].reshape(batch, rows, 14, columns, 14).min((2, 4))
        own = features, resize_nearest(labels[..., 0], rows, columns)
        term = batch_term(*own, features, answers, logits.shape[-1], threshold, "mean")
        return usual(logits, features, labels, offsets) + weight * term.loss

    teaching.teaching_loss = loss


def measure(run: Path, pair: str, scratch: Path, only_teach: bool) -> dict[str, Any]:
    """Teaches carelessly, then exactly, and checks the outcome.

    CamVid has labels only for `val`, so that is its target, and it is only checked.
    """
    own_target = "" if pair in PAIRS else TASKS[pair]["val"]
    session, models = session_on_copy(run, scratch, own_target), {}
    labels = labels_of(session, own_target or f"{DATA}/pairs/{pair}/target_labelled")
    for name in ("taught",) if only_teach or own_target else ("careless", "taught"):
        teach(session, labels, name == "careless")
        models[name] = session.models()["taught"]
    decoders = {name: own.decoder for name, own in (session.run.models | models).items()}
    found = {} if own_target else {"val": scores_on_val(session, decoders, TASKS[pair]["val"])}
    return found if only_teach else found | {"check": check(session, labels)}


def measured(args: argparse.Namespace, pair: str, seed: int) -> dict[str, Any]:
    if not (path := args.workdir / f"{pair}-{seed}{'-cosine' * args.cosine}.json").exists():
        auto_study.finished(args.study, pair, "plain", seed, wait=True)
        run, scratch = auto_study.folder_of(args.study, pair, "plain", seed), path.with_suffix("")
        files.write_json(path, found := measure(run, pair, scratch, args.cosine))
        files.remove(scratch)
        print(f"{pair}, seed {seed}: {found}", file=sys.stderr)
    return files.read_json(path)


def teaching_row(results: Sequence[dict]) -> dict[str, str]:
    return {name: summary([own[name] for own in results]) for name in results[0]}


def checking_row(results: Sequence[dict]) -> dict[str, str]:
    """Gives how often each interval holds the truth, and how far it reaches to each side."""

    def mean(name: str, key: str) -> float:
        return float(np.mean([own[name][key] for own in results]))

    row = {name: f"{mean(name, 'held'):.0f}%, ±{mean(name, 'reach'):.1f}" for name in results[0]}
    large = [own["gain"] for own in results if "called in 100" in own["gain"]]
    called = ", ".join(f"{own['truth']:+.0f}: {own['called in 100']:.0f}%" for own in large)
    return row | {"a large gain is called in 100 checks": called}


def tables(found: dict[str, list[dict]]) -> str:
    """Sums up each pair's seeds as Markdown tables."""
    lines: list[str] = []
    for part, row_of in (("val", teaching_row), ("check", checking_row)):
        rows = {p: row_of([x[part] for x in own]) for p, own in found.items() if part in own[0]}
        if rows:
            header = ["Pair", *next(iter(rows.values()))]
            cells = [
                header,
                ["---"] * len(header),
                *([p, *own.values()] for p, own in rows.items()),
            ]
            lines += [*(f"| {' | '.join(line)} |" for line in cells), ""]
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", type=Path, default=Path("runs/study"))
    parser.add_argument("--workdir", type=Path, default=Path("runs/review_study"))
    parser.add_argument("--pairs", nargs="+", default=(*PAIRS, "camvid"))
    parser.add_argument("--seeds", nargs="+", type=int, default=(0, 1, 2))
    parser.add_argument("--cosine", action="store_true", help="only teach, with the paper's loss")
    args = parser.parse_args()
    keep_freed_memory()
    devices.enable_compilation_cache()
    if args.cosine:
        add_cosine_loss()
    print(tables({p: [measured(args, p, seed) for seed in args.seeds] for p in args.pairs}))


if __name__ == "__main__":
    main()
