"""Times the page of `cosda review` in a browser.

    python -m benchmarks.review_speed RUN
    python -m benchmarks.review_speed --from-nothing polyps

It reviews a copy of a finished `auto` run, or starts from nothing on a pair's target. The first
opening encodes the target, unless RUN has its tokens.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Page

from benchmarks.browser import browser, review_process
from benchmarks.tasks import PAIRS, TASKS
from cosda_jax.review.worker import BATCH

_PAUSE = 0.4  # seconds between answers: about as fast as the page takes them
# Presses a key, and gives the time until the first frame after the next spot has been drawn.
_ANSWER = """key => new Promise(done => {
  const start = performance.now();
  const observer = new MutationObserver(() => {
    observer.disconnect();
    requestAnimationFrame(() => done((performance.now() - start) / 1000));
  });
  observer.observe(document.querySelector("#whole figcaption"), { childList: true });
  document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
})"""


def answer(page: Page, count: int) -> list[float]:
    seconds = []
    for index in range(count):
        time.sleep(_PAUSE)
        seconds.append(page.evaluate(_ANSWER, "12"[index % 2]))
    return seconds


def seconds_to_learn(run: Path, step: int, since: float) -> float:
    """Waits for a taught checkpoint, and returns how long after `since` it was written."""
    folder = run / f"taught/checkpoints/{step:08d}"
    while not folder.exists():
        time.sleep(0.05)
    return folder.stat().st_mtime - since


def seconds_to_follow(page: Page, address: str, index: int) -> float:
    """Paints a stroke, and waits for the prediction that follows it."""
    start, points = time.time(), [[10 + x, 10 + 8 * index] for x in range(80)]
    stroke = {"image": 0, "class": index % 2, "radius": 4, "points": points, "id": str(index)}
    assert page.request.post(f"{address}api/stroke", data=stroke).ok
    assert page.request.get(f"{address}api/images/0/classes/live").ok
    return time.time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    subject = parser.add_mutually_exclusive_group(required=True)
    subject.add_argument("run", type=Path, nargs="?")
    subject.add_argument("--from-nothing", choices=PAIRS)
    args, rows = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as scratch, browser() as context:
        run, page, flags = Path(scratch, "run"), context.new_page(), list[str]()
        page.set_default_timeout(600_000)
        if args.run:
            shutil.copytree(args.run, run, ignore=shutil.ignore_patterns("taught", "answers.jsonl"))
        else:
            flags = [f"--{part}={TASKS[args.from_nothing][part]}" for part in ("classes", "target")]
        for opening in ("First opening", "Reopening"):
            start = time.time()
            with review_process(run, *flags) as (_, address):
                for tab in ("check", "teach") if args.run else ("teach",):
                    page.goto(f"{address}#{tab}")
                    page.wait_for_selector(f'nav [aria-current][href="#{tab}"]')
                    page.wait_for_selector("#unsure:enabled")
                    rows[f"{opening}, to the first spot to {tab}"] = time.time() - start
                if opening == "Reopening":
                    waits = answer(page, BATCH)
                    for step in (1, 2):
                        since = time.time()
                        waits += answer(page, BATCH - 5)  # while it learns
                        name = "Learning the first batch" if step == 1 else "Learning a later batch"
                        rows[name] = seconds_to_learn(run, step, since)
                        waits += answer(page, 5)
                    seconds_to_learn(run, 3, 0)
                    follows = [seconds_to_follow(page, address, index) for index in range(10)]
                    rows["The overlay after a stroke, slowest of ten"] = max(follows)
    rows |= {f"Next spot, {q}th percentile": float(np.percentile(waits, q)) for q in (50, 95, 100)}
    print("\n".join(f"| {name} | {seconds:.3g} s |" for name, seconds in rows.items()))


if __name__ == "__main__":
    main()
