"""Reads Cityscapes, as its archives unzip."""

from cosda_jax.data.forms import label_folders
from cosda_jax.data.forms.base import Form, Kind
from cosda_jax.data.labels.numberings import CITYSCAPES_NUMBERING
from cosda_jax.data.listing.layouts import Layout

_LAYOUT = Layout(("leftImg8bit",), ("gtFine",), usual_labels="gtFine")
FORM = Form(label_folders.find, Kind("cityscapes", _LAYOUT, CITYSCAPES_NUMBERING, needs_split=True))
