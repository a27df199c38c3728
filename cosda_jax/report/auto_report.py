"""Shows an adapted network beside its control, as text and as a page."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.errors import aligned
from cosda_jax.report import examples, pages
from cosda_jax.report.label_free import LabelFreeCheck, Sample
from cosda_jax.report.pages import Row, Table
from cosda_jax.run_folder import RunFolder
from cosda_jax.scoring.scores import Scores

_NO_PROOF = "A change is not proof of a gain, which only a review or --val can measure."
_PER_HEADING = 3


@dataclasses.dataclass(frozen=True)
class AutoReport:
    """Everything that the end of an auto run reports."""

    look: str
    labelled_images: int  # of the target
    scores: dict[str, Scores]  # the control's, then each stage's; empty without labels
    scored_samples: Sequence[Sample]
    check: LabelFreeCheck
    run: RunFolder
    target: Dataset | None

    def __str__(self) -> str:
        caption, table = self._tables()[0]
        signs = [] if self.scores else [f"Warning: {sign}" for sign in self.check.warnings()]
        steps = [f"{why}:\n  {command}" for why, command in self._commands().items()]
        steps.append(f"Report: {self.run.report_file}")
        return "\n".join([caption, *aligned(table), *signs, self._headline(), "", *steps])

    def as_json(self) -> dict | None:
        """Returns the adapted network's scores, if there was a validation set."""
        return next(reversed(self.scores.values())).as_json() if self.scores else None

    def page(self, rows: Sequence[Row], config: dict[str, Any]) -> str:
        """Renders report.html."""
        shown = {"Evenly spaced images": self.scored_samples, **self.check.pictures(_PER_HEADING)}
        return pages.render(
            "auto.html",
            self.run.path.resolve().name,
            config,
            headline=self._headline(),
            tables=self._tables(),
            signs=self.check.warnings(),
            method=self._method(),
            galleries={heading: self._gallery(own) for heading, own in shown.items() if own},
            scores=list(self.scores.values()),
            curves=pages.curves_in(rows),
            commands=self._commands(),
        )

    @property
    def _is_a_loss(self) -> bool:
        means = [scores.headline[1] for scores in self.scores.values()]
        return bool(means) and means[-1] < means[0]

    def _commands(self) -> dict[str, str]:
        better = self.run.control.path if self._is_a_loss else None
        return pages.next_commands(self.run.path, self.target, better)

    def _headline(self) -> str:
        if not self.scores and self.check.warnings():
            return f"This run may have gone wrong: look at the report's pictures. {_NO_PROOF}"
        if not self.scores:
            return f"No sign of a collapse, though a stable model can still be wrong. {_NO_PROOF}"
        (name, control), *_, (_, result) = (scores.headline for scores in self.scores.values())
        advice = " The control is the better model here." if self._is_a_loss else ""
        return (
            f"Adapting changed {name} by {result - control:+.2f}, from the control's {control:.2f} "
            f"to {result:.2f}.{advice}"
        )

    def _method(self) -> str:
        seen = f"only the {self.labelled_images} labelled target images"
        seen = seen if self.labelled_images else "no target pixel"
        control = (
            "the network that the run began with"
            if self.check.source_shares is None
            else f"the same network after the same steps, and saw {seen}"
        )
        return (
            f"The adapted model is this run's result. The control is {control}. A class's IoU is "
            "the area that both the prediction and the truth give it, over the area that either "
            f"does. The source's look: {self.look}."
        )

    def _tables(self) -> list[tuple[str, Table]]:
        """Returns the scores if there are any, and then the figures that need no labels."""
        if not self.scores:
            return [self.check.table()]
        means = {"mIoU": "miou"}
        if self.check.classes.background is not None:
            means["foreground mIoU"] = "foreground_miou"
        columns = {
            stage: [*own.iou, *(getattr(own, key) for key in means.values())]
            for stage, own in self.scores.items()
        }
        first, *_, last = columns.values()
        changes = [
            "-" if old is None or new is None else f"{new - old:+.2f}"
            for old, new in zip(first, last, strict=True)
        ]
        cells = [["-" if x is None else f"{x:.2f}" for x in own] for own in columns.values()]
        rows = map(list, zip([*self.check.classes.names, *means], *cells, changes, strict=True))
        caption = f"IoU in percent over {self.scores['control'].images} images"
        return [(caption, [["", *columns, "change"], *rows]), self.check.table()]

    def _gallery(self, samples: Sequence[Sample]) -> tuple[list, list]:
        """Returns the legend's names and colours, and a figure for each sample."""
        figures = []
        for name, image, control, adapted, truth, unstable in samples:
            if truth is None:
                name += f": {unstable:.1%} of its pixels change class under mirroring"
            both = {"control": control, "adapted": adapted}
            figures.append((name, examples.pictures(image, self.check.classes, both, truth)))
        return examples.legend(self.check.classes, samples[0].truth is not None, 2), figures
