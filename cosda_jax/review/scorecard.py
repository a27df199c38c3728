"""Turns checks into estimates, and those into a table, JSON and one plain sentence."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.errors import some
from cosda_jax.method.estimates import Population, changes, interval, mean_iou, posterior

MODELS = ("control", "adapted", "taught")
_TITLES = {"control": "the control", "adapted": "the adapted model", "taught": "the taught model"}
_FEWEST_CHECKS = 20  # to advise on: with fewer, the intervals mostly show the prior
_NEGLIGIBLE = 2.0  # points of IoU

Interval = list[float]  # low, estimate and high


@dataclasses.dataclass(frozen=True)
class Estimates:
    """Draws from the posterior, in percent."""

    iou: dict[str, np.ndarray]  # [draws, C] for each model
    differences: dict[tuple[str, str], np.ndarray]  # [draws], a model's mean less an earlier one's
    shares: np.ndarray  # [draws, C]


def estimate(
    population: Population,
    predicted: Mapping[str, np.ndarray],
    spots: np.ndarray,
    answers: np.ndarray,
    classes: Classes,
) -> Estimates:
    """Scores the models that predict [N] on the `answers` at the pixels `spots`.

    The taught model gets a posterior of its own, so that teaching moves no other model's figures.
    """

    def drawn(names: list[str], splits: np.ndarray | None) -> Estimates:
        said = np.stack([predicted[name] for name in names])
        draws = posterior(population, said, spots, answers, len(classes), splits)
        means = mean_iou(draws.iou, classes.background)
        differences = {(names[-1], name): means[-1] - means[i] for i, name in enumerate(names[:-1])}
        return Estimates(dict(zip(names, draws.iou, strict=True)), differences, draws.shares)

    own = drawn(names := [name for name in MODELS[:2] if name in predicted], None)
    if "taught" not in predicted:
        return own
    more = drawn([*names, "taught"], changes(predicted["adapted"], predicted["taught"]))
    iou = own.iou | {"taught": more.iou["taught"]}
    return Estimates(iou, own.differences | more.differences, own.shares)


@dataclasses.dataclass(frozen=True)
class Scorecard:
    """What a review has shown so far."""

    classes: Classes
    paths: dict[str, Path]  # of the models
    checks: list[int]  # the answers that count
    teaching: int  # answers
    estimates: Estimates | None
    start: str | None  # the model that the taught one started from
    notes: list[str]
    unfinished: set[str]  # the models whose training was stopped

    @property
    def headline(self) -> str:
        return "Mean IoU" if self.classes.background is None else "Foreground IoU"

    def as_json(self) -> dict[str, Any]:
        """Returns the results, with each figure as [low, estimate, high] in percent."""
        unsure = self.checks.count(IGNORE)
        result: dict[str, Any] = {
            "answers": {"check": len(self.checks), "cant_tell": unsure, "teach": self.teaching},
            "foreground_iou": self._means(),
        }
        if self.estimates:
            keys = {("adapted", "control"): "gain", ("taught", "adapted"): "teaching_gain"}
            if self.unfinished:  # their difference is then not the effect of adapting
                del keys["adapted", "control"]
            result |= {keys[k]: own for k, own in self._differences().items() if k in keys}
            result["iou"] = {name: self._by_class(x) for name, x in self.estimates.iou.items()}
            result["area_share"] = self._by_class(self.estimates.shares)
        if self.start:
            result["taught_from"] = self.start
        use, advice = self._advice()
        return result | {"use": use, "advice": advice, "notes": self._notes()}

    def __str__(self) -> str:
        result, lines = self.as_json(), []
        if self.estimates:
            columns = [*result["iou"].values(), result["area_share"]]
            table = [["", *result["iou"], "share of area"]]
            table += [[name, *(_cell(own[name]) for own in columns)] for name in self.classes.names]
            table += [[self.headline, *map(_cell, result["foreground_iou"].values()), ""]]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in table]
            lines.insert(-1, "-" * len(lines[0]))
            unsure = f', {n} of them "can\'t tell"' if (n := self.checks.count(IGNORE)) else ""
            lines.insert(
                0, f"IoU in percent, with 90% intervals, from {len(self.checks)} checks{unsure}"
            )
            for key, what in (("gain", "adapting"), ("teaching_gain", "teaching")):
                lines += [f"Gain from {what}: {_signed(result[key])}"] if key in result else []
        return "\n".join([*lines, *result["notes"], result["advice"]])

    def _means(self) -> dict[str, Interval]:
        iou = self.estimates.iou if self.estimates else {}
        return {name: interval(mean_iou(x, self.classes.background)) for name, x in iou.items()}

    def _differences(self) -> dict[tuple[str, str], Interval]:
        """Returns each difference of two estimates, with the interval of its own draws."""
        means, differences = self._means(), {}
        for (later, earlier), draws in self.estimates.differences.items() if self.estimates else ():
            (low, _, high), value = interval(draws), round(means[later][1] - means[earlier][1], 2)
            differences[later, earlier] = [min(low, value), value, max(high, value)]
        return differences

    def _by_class(self, draws: np.ndarray) -> dict[str, Interval | None]:
        columns = zip(self.classes.names, draws.T, strict=True)
        return {name: None if np.isnan(own[0]) else interval(own) for name, own in columns}

    def _notes(self) -> list[str]:
        if not self.estimates:
            return self.notes
        is_absent = np.isnan([own[0] for own in self.estimates.iou.values()]).all(0)
        if not (absent := [self.classes.names[index] for index in np.flatnonzero(is_absent)]):
            return self.notes
        left_out = f"No model predicts and no answer names {some(absent)}, so the means omit that."
        return [*self.notes, left_out]

    def _advice(self) -> tuple[str | None, str]:
        """Returns the model to use, if the checks can tell, and a sentence that says so."""
        told = len(self.checks) - self.checks.count(IGNORE)
        if told < _FEWEST_CHECKS:
            return None, (
                f"More answers are needed to tell how good the model is: {told} checks name a "
                "class so far. 100 give a first idea."
            )
        means, leads = self._means(), self._differences()
        if not leads:
            low, value, high = means["adapted"]
            return "adapted", (
                f"Use {self.paths['adapted']}, the only model here: it scores about {value:.0f} "
                f"({low:.0f} to {high:.0f}), and has no control to compare with."
            )
        titles = _TITLES | {n: _TITLES[n].replace("the", "the unfinished") for n in self.unfinished}
        leads |= {(b, a): [-value for value in own[::-1]] for (a, b), own in leads.items()}
        best = max(means, key=lambda a: min(leads[a, b][1] for b in means if b != a))
        over = {name: leads[best, name] for name in means if name != best}
        if close := [b for b, own in over.items() if own[0] <= -_NEGLIGIBLE]:
            beaten = [titles[b] for b, own in over.items() if own[0] > 0]
            return None, (
                f"More answers are needed to tell {titles[best]} from "
                f"{' and '.join(titles[b] for b in close)}"
                f"{f', but it beats {beaten[0]}' if beaten else ''}."
            )
        reasons = [
            f"beats {titles[b]} by {own[1]:.1f} points ({own[0]:.1f} to {own[2]:.1f})"
            if own[0] > 0
            else f"is at worst {abs(own[0]):.1f} points behind {titles[b]}"
            for b, own in over.items()
        ]
        is_loss = leads.get(("control", "adapted"), [0])[0] > 0 and not self.unfinished
        loss = "Adapting was a loss. " * is_loss
        return best, f"{loss}Use {titles[best]}, {self.paths[best]}: it {' and '.join(reasons)}."


def _cell(own: Interval | None) -> str:
    return "    -" if own is None else f"{own[1]:5.1f} ({own[0]:.1f} to {own[2]:.1f})"


def _signed(own: Interval) -> str:
    return f"{own[1]:+.1f} ({own[0]:+.1f} to {own[2]:+.1f})"
