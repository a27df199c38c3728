"""Orders the target's images for the gallery, least stable first."""

import numpy as np
from PIL import Image

from cosda_jax.data.pictures.pixels import resize_label
from cosda_jax.method.consistency import agreement_counts, class_agreement
from cosda_jax.review.reviewed_run import predict
from cosda_jax.review.session import Session
from cosda_jax.review.target import Region

_SPECK_SHARE = 0.005  # of a region: a class with fewer pixels does not count there


class Ranking:
    """Measures, region by region, how far the run's prediction changes when it is mirrored."""

    def __init__(self, session: Session) -> None:
        run = session.run
        self._target, self._model, self._cache = run.target, run.base, run.cache
        self._regions: list[Region] = []
        self._agreement: list[float] = []
        if not run.is_from_nothing:  # there, the images keep the order of their names
            self._regions = list(session.frame.regions.values())
            self._key = session.frame.cache_key("stability", self._model)
            if (cached := self._cache.get(self._key)) is not None:
                self._agreement = cached.tolist()

    @property
    def remaining(self) -> int:
        return len(self._regions) - len(self._agreement)

    def measure_next(self) -> None:
        """Averages the agreement of the classes that either prediction shows."""
        image, no_data = self._target.view(region := self._regions[len(self._agreement)])
        size = self._target.seen_size(region.image, image.size)
        plain = predict(self._model.segmenter, image, size).classes
        image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        mirrored = predict(self._model.uncached_segmenter, image, size).classes
        has_data = ... if no_data is None else ~resize_label(no_data, size)
        counts = agreement_counts(
            plain[has_data], mirrored[:, ::-1][has_data], len(self._model.spec.classes)
        )
        shown = counts.sum(0) + counts.sum(1) > _SPECK_SHARE * counts.sum()
        self._agreement.append(class_agreement(counts)[shown].mean() if shown.sum() > 1 else 1)
        self._cache.put(self._key, np.array(self._agreement))

    def images(self) -> dict[str, tuple[int, int]]:
        """Lists every image, the measured ones first, with a corner of its least stable region."""
        listed: dict[str, tuple[int, int]] = {}
        for index in np.argsort(self._agreement, kind="stable"):
            listed.setdefault(self._regions[index].image, self._regions[index].box[:2])
        return listed | {name: (0, 0) for name in self._target.names if name not in listed}
