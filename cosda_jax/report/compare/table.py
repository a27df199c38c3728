"""Groups runs that differ only in their seed, and lays the groups out as text, JSON and a page."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from typing import Any

from cosda_jax.errors import aligned, some
from cosda_jax.report import charts, pages
from cosda_jax.report.compare.paper import Quote, quote_for
from cosda_jax.report.compare.scored_run import FOREGROUND, ScoredRun, require_same_validation
from cosda_jax.report.compare.statistics import Gain, Spread, paired_gain, spread
from cosda_jax.report.pages import Table

Scores = dict[int, float]  # by seed

_COLORS = ("#1e5ac8", "#d9730d", "#1a7f37", "#c8321e", "#8250df", "#0e8a8a", "#bf3989", "#6e5b3a")

_log = logging.getLogger(__name__)


@dataclasses.dataclass
class Group:
    """Runs with the same settings, each with a seed of its own."""

    label: str
    runs: list[ScoredRun]

    @functools.cached_property
    def quote(self) -> Quote | None:
        return quote_for(self.runs[0])

    def iou(self, name: str) -> Scores:
        return {r.seed: x for r in self.runs if (x := r.scores["iou"][name]) is not None}

    def mean(self, name: str) -> Scores:
        return {r.seed: x for r in self.runs if (x := r.means.get(name)) is not None}


class RunTable:
    """The scores of several runs. Gains are measured from the group of the first run."""

    def __init__(self, results: Sequence[ScoredRun]) -> None:
        for index, result in enumerate(results):
            # Against the nearest earlier run that has counted its labels, which shows the most.
            counted = [other for other in results[:index] if "label_pixels" in other.scores]
            require_same_validation(counted[-1] if counted else results[0], result)
        self.groups, first = _grouped(results), results[0]
        self.class_names, self.mean_names = first.classes.names, list(first.means)
        self.images, self.validation = first.scores["images"], first.settings["data.val"]
        quote = self.groups[0].quote
        usual = quote.score if quote else "mIoU"
        self.headline = FOREGROUND if FOREGROUND in first.means else usual

    @property
    def caption(self) -> str:
        seeds = any(group.runs[1:] for group in self.groups)
        meaning = ", as mean ± standard deviation over seeds" if seeds else ""
        return f"IoU in percent over {self.images} images of {self.validation}{meaning}"

    def legend(self) -> list[str]:
        """Names each group's runs."""
        return [
            f"{group.label}: {', '.join(f'{run.folder} (seed {run.seed})' for run in group.runs)}"
            for group in self.groups
        ]

    def scores(self) -> Table:
        """Has a row for each class and each mean, and a column for each group."""
        rows = [["", *(group.label for group in self.groups)]]
        for scores_of, names in ((Group.iou, self.class_names), (Group.mean, self.mean_names)):
            for name in names:
                spreads = (_spread(scores_of(group, name)) for group in self.groups)
                rows.append([name, *(own.text() if own else "-" for own in spreads)])
        quotes = [group.quote for group in self.groups]
        for score in dict.fromkeys(quote.score for quote in quotes if quote):
            cells = (f"{q.figure:g}" if q and q.score == score else "-" for q in quotes)
            rows.append([f"Paper's {score} (quoted)", *cells])
        return rows

    def differing(self) -> dict[str, list[Any]]:
        """Returns each setting that differs between groups, with its value in each."""
        methods = [group.runs[0].method for group in self.groups]
        values = {key: [own.get(key) for own in methods] for method in methods for key in method}
        return {key: each for key, each in values.items() if any(x != each[0] for x in each)}

    def settings(self) -> Table:
        rows = [[key, *map(_as_typed, values)] for key, values in self.differing().items()]
        return [["Settings that differ", *(g.label for g in self.groups)], *rows] if rows else []

    def findings(self) -> list[str]:
        """Words each group's gain, and says where each quoted figure comes from."""
        first, lines = self.groups[0], []
        for group in self.groups[1:]:
            ours, theirs = group.mean(self.headline), first.mean(self.headline)
            if gain := _gain(ours, theirs):
                pairs = len(ours.keys() & theirs.keys())
                how = {0: "no seed in common, so no interval", 1: "one seed, so no interval"}.get(
                    pairs, f"95% interval over {pairs} paired seeds"
                )
                lines.append(f"{group.label} over {first.label}: {gain} {self.headline}; {how}.")
        for group in self.groups:
            if quote := group.quote:
                departs = f" The run departs from it in {some(quote.departures, 8)}."
                lines.append(
                    f"{group.label}: {quote.figure:g} is quoted from the paper's Table "
                    f"{quote.table}, for {quote.config}.{departs if quote.departures else ''}"
                )
        return lines

    def as_json(self) -> dict[str, Any]:
        return {
            "validation": self.validation,
            "images": self.images,
            "headline": self.headline,
            "groups": [self._group_json(index) for index in range(len(self.groups))],
        }

    def page(self) -> str:
        """Returns the HTML, with the runs' curves overlaid. Those of one group share a colour."""
        colors = [_COLORS[index % len(_COLORS)] for index in range(len(self.groups))]
        lines: dict[str, list[charts.Line]] = {}
        for color, group in zip(colors, self.groups, strict=True):
            for run in group.runs:
                for name, curve in pages.curves_in(run.metrics).items():
                    lines.setdefault(name, []).append(charts.Line(str(run.folder), color, curve))
        title, configs = "Runs side by side", {own.label: own.runs[0].method for own in self.groups}
        return pages.render("compare.html", title, configs, runs=self, colors=colors, lines=lines)

    def _group_json(self, index: int) -> dict[str, Any]:
        group, first = self.groups[index], self.groups[0]

        def cell(ours: Scores, theirs: Scores) -> dict[str, Any] | None:
            if not (own := _spread(ours)):
                return None
            gain = _gain(ours, theirs) if index else None
            return own._asdict() | {"by_seed": ours, "gain": gain._asdict() if gain else None}

        return {
            "label": group.label,
            "runs": [{"folder": str(run.folder), "seed": run.seed} for run in group.runs],
            "settings": {key: values[index] for key, values in self.differing().items()},
            "iou": {name: cell(group.iou(name), first.iou(name)) for name in self.class_names},
            "means": {name: cell(group.mean(name), first.mean(name)) for name in self.mean_names},
            "quoted_from_paper": group.quote._asdict() if group.quote else None,
        }

    def __str__(self) -> str:
        scores = [self.caption, *aligned(self.scores())]
        parts = self.legend(), aligned(self.settings()), scores, self.findings()
        return "\n\n".join("\n".join(lines) for lines in parts if lines)


def _grouped(results: Sequence[ScoredRun]) -> list[Group]:
    groups: list[Group] = []
    for result in results:
        alike = [group for group in groups if group.runs[0].method == result.method]
        # A repeated seed is no new sample, and would narrow the interval falsely.
        free = [group for group in alike if all(run.seed != result.seed for run in group.runs)]
        if free:
            free[0].runs.append(result)
            continue
        if alike:
            _log.warning("%s repeats the settings and seed of another run.", result.folder)
        rounds, letter = divmod(len(groups), 26)
        groups.append(Group(f"{chr(ord('A') + letter)}{rounds or ''}", [result]))
    return groups


def _spread(scores: Scores) -> Spread | None:
    return spread(list(scores.values())) if scores else None


def _gain(ours: Scores, theirs: Scores) -> Gain | None:
    if seeds := sorted(ours.keys() & theirs.keys()):
        return paired_gain([ours[seed] for seed in seeds], [theirs[seed] for seed in seeds])
    left, right = _spread(ours), _spread(theirs)
    return Gain(left.mean - right.mean) if left and right else None


def _as_typed(value: Any) -> str:
    if isinstance(value, tuple):
        value = ",".join(map(str, value))
    return "-" if value in (None, "") else str(value).lower() if type(value) is bool else str(value)
