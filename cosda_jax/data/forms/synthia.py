"""Reads SYNTHIA-RAND-CITYSCAPES, with its own labels or BDL's."""

from cosda_jax.classes import SYNTHIA_IDS
from cosda_jax.data.forms import label_folders
from cosda_jax.data.forms.base import Form, Kind
from cosda_jax.data.labels.numberings import Numbering
from cosda_jax.data.listing.layouts import Layout

_LAYOUT = Layout(
    ("RGB", "images"), ("LABELS", "synthia_mapped_to_cityscapes"), usual_labels="GT/LABELS"
)
_NUMBERING = Numbering("synthia", SYNTHIA_IDS, highest=22, has_instances=True)
FORM = Form(label_folders.find, Kind("synthia", _LAYOUT, _NUMBERING, has_splits=False))
