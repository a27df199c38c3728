"""The table of checks and timed rows, and the jobs that they are made of."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

SIDES = {"jax": "Ours", "eager": "PyTorch", "compile": "torch.compile"}
DTYPES = ("float32", "bfloat16")


class Row(NamedTuple):
    """A check or a timed task. `function` is in checks.py, or in both ours.py and peers.py."""

    title: str
    function: str
    config: str
    gibibytes: int  # of the card that a float32 process holds on average, to decide how many run
    is_check: bool = False
    sides: Sequence[str] = tuple(SIDES)
    dtypes: Sequence[str] = DTYPES


def _check(title: str, function: str, config: str, gibibytes: int, dtype: str = "float32") -> Row:
    return Row(title, function, config, gibibytes, True, ["jax"], [dtype])


# Jobs start in this order. `train` is last, so that it finds what `deeplab` compiled.
ROWS = {
    "deeplab-agrees": _check("DeepLabV2's step agrees with the CPU's", "agrees", "gta5_deeplab", 2),
    "fcn-agrees": _check("FCN-8s's step agrees with the CPU's", "agrees", "gta5_fcn", 4),
    "attention": _check("Fused attention is used", "fuses_attention", "auto", 2, "bfloat16"),
    "resume": _check("A stopped run resumes", "resumes", "gta5_deeplab", 1),
    "deeplab": Row("DeepLabV2, a step", "step", "gta5_deeplab", 8),
    "fcn": Row("FCN-8s, a step", "step", "gta5_fcn", 7),
    "auto_gpu": Row("auto_gpu, a short run", "adapt", "auto_gpu", 3, False, ["jax"], ["bfloat16"]),
    "evaluate": Row("DeepLabV2, scoring a frame", "evaluate", "gta5_deeplab", 4),
    "predict": Row("cosda predict, an image", "predict", "auto", 2),
    "encoder": Row("auto_gpu, encoding a tile", "encode", "auto_gpu", 3),
    "train": Row("cosda train from PNG files, a step", "train", "gta5_deeplab", 8),
}


class Job(NamedTuple):
    """What one process does."""

    row: str
    side: str
    dtype: str

    def __str__(self) -> str:
        return self.row if ROWS[self.row].is_check else ".".join(self)

    @property
    def gibibytes(self) -> float:
        return ROWS[self.row].gibibytes * (1 if self.dtype == "float32" else 0.7)


def jobs_of(rows: Iterable[str], sides: Sequence[str], dtypes: Sequence[str]) -> list[Job]:
    """Lists the jobs of these rows. A chosen check runs whatever the sides and types."""
    return [
        Job(name, side, dtype)
        for name in rows
        for side in ROWS[name].sides
        for dtype in ROWS[name].dtypes
        if ROWS[name].is_check or (side in sides and dtype in dtypes)
    ]
