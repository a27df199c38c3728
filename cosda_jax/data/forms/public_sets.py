"""Reads Cityscapes, GTA5 and SYNTHIA-RAND-CITYSCAPES, as their archives unzip."""

from cosda_jax.classes import SYNTHIA_IDS
from cosda_jax.data.forms.base import Form, Kind
from cosda_jax.data.forms.label_files import one_for_each_image
from cosda_jax.data.labels.storage import CITYSCAPES_NUMBERING, Numbering
from cosda_jax.data.listing.layouts import Layout

_CITYSCAPES = Layout(("leftImg8bit",), ("gtFine",), usual_labels="gtFine")
_GTA5 = Layout(("images",), ("labels",), usual_labels="labels")
_SYNTHIA = Layout(("RGB", "images"), ("LABELS", "synthia_mapped_to_cityscapes"), "GT/LABELS")
_SYNTHIA_IDS = Numbering("synthia", SYNTHIA_IDS, highest=22, has_instances=True)

CITYSCAPES = Form(
    one_for_each_image, Kind("cityscapes", _CITYSCAPES, CITYSCAPES_NUMBERING, needs_split=True)
)
GTA5 = Form(one_for_each_image, Kind("gta5", _GTA5, CITYSCAPES_NUMBERING, has_splits=False))
SYNTHIA = Form(one_for_each_image, Kind("synthia", _SYNTHIA, _SYNTHIA_IDS, has_splits=False))
