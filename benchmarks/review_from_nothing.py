"""Measures `cosda review` from nothing, with answers and strokes that are simulated from labels.

    python -m benchmarks.review_from_nothing --pairs weeds wbc polyps
    python -m benchmarks.review_from_nothing --strokes

Each result is kept in --workdir, so it can be stopped and continued. With --strokes it also writes
them as masks, for convpaint.py.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import scipy.ndimage

from benchmarks.auto_study import labelled_sample, share_cache
from benchmarks.review_study import labels_of, scores_on_val
from benchmarks.tasks import DATA, TASKS, summary
from cosda_jax import devices, files
from cosda_jax.answers.strokes import Stroke
from cosda_jax.classes import IGNORE
from cosda_jax.encoded.cache import CACHE_FOLDER
from cosda_jax.kernels.allocator import keep_freed_memory
from cosda_jax.review import blank
from cosda_jax.review.reviewed_run import open_run
from cosda_jax.review.session import Session

PHOTO_PAIRS = ("weeds", "wbc", "polyps", "cracks", "nuclei", "clouds", "roads", "disc")
BATCHES, SCORED = (25, 25, 50, 50, 50), (50, 200)
_IMAGES, _STROKES, _WIDEST = 5, 3, 3.0  # strokes of each class in an image, and their radius
_TURNS = np.array([0, 0.3, -0.3, 0.7, -0.7, 1.2, -1.2])


def simulated_strokes(rng: np.random.Generator, name: str, label: np.ndarray) -> list[Stroke]:
    """Starts inside each class, and goes on as straight as its edges allow for half the image."""
    strokes: list[Stroke] = []
    for own in np.setdiff1d(label, IGNORE).tolist() * _STROKES:
        depth = scipy.ndimage.distance_transform_edt(np.pad(label == own, 1))[1:-1, 1:-1]
        y, x = divmod(rng.choice(depth.size, p=depth.ravel() / depth.sum()), depth.shape[1])
        radius, heading = float(np.clip(depth[y, x] - 1, 0.5, _WIDEST)), rng.random() * 2 * np.pi
        path, turns = [complex(x + 0.5, y + 0.5)], np.linspace(0, 2 * np.pi, 16)
        for _ in range(max(label.shape) // 4):
            steps = path[-1] + 2 * np.exp(1j * (heading + turns))
            room = scipy.ndimage.map_coordinates(
                depth, [steps.imag - 0.5, steps.real - 0.5], order=0
            )
            if not (fits := room > radius + 0.25).any():
                break
            path.append(steps[fits.argmax()])
            heading, turns = heading + turns[fits.argmax()] + rng.normal(0, 0.1), _TURNS
        points = [(float(point.real), float(point.imag)) for point in path]
        strokes.append(Stroke(name, own, radius, points, f"{name} {len(strokes)}"))
    return strokes


def paint(session: Session, labels: dict[str, np.ndarray], masks_file: Path) -> None:
    """Paints five random images of those that show most classes, as a person would choose."""
    rng, masks = np.random.default_rng(session.run.settings.seed), {}
    names = rng.permutation(sorted(labels)).tolist()
    for name in sorted(names, key=lambda n: -len(np.setdiff1d(labels[n], IGNORE)))[:_IMAGES]:
        mask = masks[name] = np.zeros(labels[name].shape, np.uint8)
        for stroke in simulated_strokes(rng, name, labels[name]):
            session.journal.paint(stroke)
            near = np.argwhere(labels[name] == stroke.answer)[:, ::-1]
            near = near[((near >= stroke.box[:2] - 1) & (near <= stroke.box[2:])).all(1)]
            x, y = near[stroke.covers(near)].T
            mask[y, x] = stroke.answer + 1
    np.savez_compressed(masks_file, allow_pickle=False, **masks)


def measure(folder: Path, pair: str, seed: int, strokes: bool, val: Path) -> dict[str, float]:
    given = {f"data.{part}": TASKS[pair][part] for part in ("classes", "target")} | {"seed": seed}
    files.remove(folder)
    blank.start(folder, given)
    share_cache(folder, folder.parent / pair / CACHE_FOLDER)
    session, decoders = Session(open_run(folder)), {}
    labels = labels_of(session, f"{DATA}/pairs/{pair}/target_labelled")
    if strokes:
        paint(session, labels, folder.with_suffix(".npz"))
        decoders["strokes"] = session.teacher().learn(session.journal.read()).decoder
    for count in () if strokes else BATCHES:
        session.take(
            {own: int(labels[own.image][own.y, own.x]) for own in session.ask_teaching(count)}
        )
        if len((answers := session.journal.read()).teaching) in SCORED:
            learnt = session.teacher().learn(answers)
            decoders[f"{len(answers.teaching)} answers"] = learnt.decoder
    scores = scores_on_val(session, decoders, str(val))
    files.remove(folder)
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workdir", type=Path, default=Path("runs/review_from_nothing"))
    parser.add_argument("--pairs", nargs="+", default=PHOTO_PAIRS)
    parser.add_argument("--seeds", nargs="+", type=int, default=(0, 1, 2))
    parser.add_argument("--strokes", action="store_true", help="paint five images, and ask nothing")
    parser.add_argument("--val-images", type=int, default=100, metavar="N", help="at most")
    args = parser.parse_args()
    keep_freed_memory()
    devices.enable_compilation_cache()
    kind = f"{'strokes' if args.strokes else 'answers'}{args.val_images}"
    for pair in args.pairs:
        val, found = args.workdir / pair / f"val{args.val_images}", []
        if not val.exists():
            labelled_sample(Path(TASKS[pair]["val"]), args.val_images, 0, val)
        for seed in args.seeds:
            if not (path := args.workdir / f"{pair}-{seed}-{kind}.json").exists():
                scores = measure(path.with_suffix(""), pair, seed, args.strokes, val)
                files.write_json(path, scores)
                print(f"{pair}, seed {seed}: {scores}", file=sys.stderr)
            found.append(files.read_json(path))
        cells = (f"{name}: {summary([own[name] for own in found])}" for name in found[0])
        print(f"| {pair} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
