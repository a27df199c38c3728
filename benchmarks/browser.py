"""Starts `cosda review` as a process, and opens its page in the system's Chromium."""

import contextlib
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import BrowserContext, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@contextlib.contextmanager
def review_process(workdir: Path, *more: str) -> Iterator[tuple[subprocess.Popen, str]]:
    """Yields the process and its page's address, and kills it afterwards."""
    command = [sys.executable, "-m", "cosda_jax", "review", "--workdir", str(workdir), *more]
    # A shell's background job ignores Ctrl-C, and its children would too.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.kill()


@contextlib.contextmanager
def browser(width: int = 1280, height: int = 720) -> Iterator[BrowserContext]:
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])
        yield chromium.new_context(viewport={"width": width, "height": height})
        chromium.close()
