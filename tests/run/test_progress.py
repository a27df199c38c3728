import types

from cosda_jax.run import logs


def test_the_time_estimate_leaves_out_compilation(monkeypatch):
    clock, lines = types.SimpleNamespace(monotonic=lambda: now), []
    monkeypatch.setattr(logs, "time", clock)
    monkeypatch.setattr(logs._log, "info", lambda text, *values: lines.append(text % values))
    now = 0
    progress = logs.Progress(start=10, steps=43)
    for step, seconds, shown in [(11, 100, True), (12, 2, False), (13, 2, True)]:
        now += seconds
        progress.advance(step)
        if shown:
            progress.show(step, {"source_loss": 1})
    assert lines == ["Step 11/43: source 1", "Step 13/43, 2.00 s a step, 01:00 left: source 1"]

    progress.expect_compilation(13)
    for step, seconds in [(14, 100), (15, 5)]:
        now += seconds
        progress.advance(step)
    progress.show(15, {"source_loss": 1})
    assert lines[-1] == "Step 15/43, 5.00 s a step, 02:20 left: source 1"
