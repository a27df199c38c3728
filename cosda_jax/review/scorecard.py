"""Turns checks into estimates, and those into a table, JSON and one plain sentence."""

import dataclasses
import math
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.errors import aligned, some
from cosda_jax.method.estimates import Population, changes, interval, mean_iou, posterior

MODELS = ("control", "adapted", "taught")
_TITLES = {"control": "the control", "adapted": "the adapted model", "taught": "the taught model"}
_FEWEST_CHECKS = 20  # to advise on: with fewer, the intervals mostly show the prior
_NEGLIGIBLE, _USELESS = 2.0, 5.0  # points of IoU
PLANNED_CHECKS, _MOST_CHECKS = 100, 400
_ROUND, _PLANNED_TEACHING = 50, 200  # answers that are advised at once, and in all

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
    basis: np.ndarray | None = None,
) -> Estimates:
    """Scores the models that predict [N] on the `answers` at the pixels `spots`.

    The taught model gets a posterior of its own, so that teaching moves no other model's figures.
    If it is the only one, `basis` [N] has the classes that the strata were made from.
    """

    def drawn(names: list[str], splits: np.ndarray | None) -> Estimates:
        said = np.stack([predicted[name] for name in names])
        draws = posterior(population, said, spots, answers, len(classes), splits)
        means = mean_iou(draws.iou, classes.background)
        differences = {(names[-1], name): means[-1] - means[i] for i, name in enumerate(names[:-1])}
        return Estimates(dict(zip(names, draws.iou, strict=True)), differences, draws.shares)

    if basis is not None:
        splits, predicted = changes(basis, predicted["taught"]), {"basis": basis, **predicted}
        own = drawn(["basis", "taught"], splits) if splits.any() else drawn(["taught"], None)
        return Estimates({"taught": own.iou["taught"]}, {}, own.shares)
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
    can_teach: bool
    images: str  # the target's folder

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
        notes = list(self.notes)
        if self.estimates:
            keys = {("adapted", "control"): "gain", ("taught", "adapted"): "teaching_gain"}
            if self.unfinished:  # their difference is then not the effect of adapting
                del keys["adapted", "control"]
            result |= {keys[k]: own for k, own in self._differences().items() if k in keys}
            result["iou"] = {name: self._by_class(x) for name, x in self.estimates.iou.items()}
            result["area_share"] = self._by_class(self.estimates.shares)
            each = result["iou"].values()
            if absent := [name for name in self.classes.names if not any(x[name] for x in each)]:
                notes.append(
                    f"No model predicts and no answer names {some(absent)}, so the means omit that."
                )
        if self.start:
            result["taught_from"] = self.start
        use, advice = self._advice()
        do, count, text = self._next(use)
        words = use and ["--checkpoint", str(self.paths[use]), self.images, "--out", "predictions"]
        command = f"cosda predict {shlex.join(words)}" if words else None
        result |= {"use": use, "advice": advice, "next": {"do": do, "count": count, "text": text}}
        return result | {"command": command, "notes": notes}

    def __str__(self) -> str:
        result, lines = self.as_json(), []
        if self.estimates:
            columns = [*result["iou"].values(), result["area_share"]]
            table = [["", *result["iou"], "share of area"]]
            table += [[name, *(_cell(own[name]) for own in columns)] for name in self.classes.names]
            table += [[self.headline, *map(_cell, result["foreground_iou"].values()), ""]]
            unsure = f', {n} of them "can\'t tell"' if (n := self.checks.count(IGNORE)) else ""
            caption = f"IoU in percent, with 90% intervals, from {len(self.checks)} checks{unsure}"
            *rows, means = aligned(table)
            lines = [caption, *rows, "-" * len(rows[0]), means.rstrip()]
            for key, what in (("gain", "adapting"), ("teaching_gain", "teaching")):
                if own := result.get(key):
                    lines.append(f"Gain from {what}: {_cell(own, '+.1f')}")
        command = [f"  {result['command']}"] * bool(result["use"])
        lines += [*result["notes"], result["advice"], *command, result["next"]["text"]]
        return "\n".join(lines)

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

    def _useful(self) -> list[str]:
        return [name for name, own in self._means().items() if own[1] > _USELESS]

    def _next(self, use: str | None) -> tuple[str, int | None, str]:
        """Returns what to do next (check, teach or use), with how many answers, and in words."""
        done, teach = len(self.checks), f"Give {_ROUND} teaching answers"
        if not self.paths:
            return "teach", _ROUND, f"{teach}, or point out a class that has not come up."
        told = done - self.checks.count(IGNORE)
        if (left := max(PLANNED_CHECKS - done, _FEWEST_CHECKS - told)) > 0:
            return "check", left, f"Answer {left} more checks."
        start = "The planned checks are done."
        if not self._useful() and not self.can_teach:
            return "use", None, f"{start} Run `cosda adapt`, whose model can be taught."
        if not self._useful():
            return "teach", _ROUND, f"{start} {teach}; the same checks will score the result."
        if not use and (more := self._checks_to_tell()):
            return "check", more, f"{start} About {more} more should tell the models apart."
        if not use:
            start += " The models are too close for more checks to be worth it."
        if self.can_teach and self.teaching < _PLANNED_TEACHING:
            return "teach", _ROUND, f"{start} {teach} to improve the model."
        last = "The model is ready to use." if use else "Any of the best will do."
        return "use", None, f"{start} {last}"

    def _checks_to_tell(self) -> int | None:
        """Extrapolates how many more checks would part the two best models, if few enough would."""
        means, done = self._means(), len(self.checks)
        best = set(sorted(means, key=lambda name: means[name][1])[-2:])
        low, lead, high = next(own for key, own in self._differences().items() if set(key) == best)
        needed = done * ((high - low) / 2 / (abs(lead) + _NEGLIGIBLE)) ** 2
        more = _ROUND * max(math.ceil((needed - done) / _ROUND), 1)
        return more if done + more <= _MOST_CHECKS else None

    def _advice(self) -> tuple[str | None, str]:
        """Returns the model to use, if the checks can tell, and a sentence that says so."""
        told = len(self.checks) - self.checks.count(IGNORE)
        if not self.paths:
            return None, "There is no model yet: the answers must name two classes or more."
        if told < _FEWEST_CHECKS:
            return None, (
                f"More answers are needed to tell how good the model is: {told} checks name a "
                "class so far. 100 give a first idea."
            )
        means, leads = self._means(), self._differences()
        if not (useful := self._useful()):
            return None, (
                f"No model works on these images yet: none scores more than {_USELESS:.0f}."
            )
        if not leads:
            low, value, high = means[name := useful[0]]
            return name, (
                f"Use {self.paths[name]}, the only model here: it scores about {value:.0f} "
                f"({low:.0f} to {high:.0f}), and has no control to compare with."
            )
        titles = _TITLES | {n: _TITLES[n].replace("the", "the unfinished") for n in self.unfinished}
        leads |= {(b, a): [-value for value in own[::-1]] for (a, b), own in leads.items()}
        best = max(useful, key=lambda a: min(leads[a, b][1] for b in means if b != a))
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


def _cell(own: Interval | None, form: str = "4.1f") -> str:
    return "-" if own is None else f"{own[1]:{form}} ({own[0]:{form}} to {own[2]:{form}})"
