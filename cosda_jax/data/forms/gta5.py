"""Reads GTA5, in one folder or with its parts unzipped side by side."""

from cosda_jax.data.forms import label_folders
from cosda_jax.data.forms.base import Form, Kind
from cosda_jax.data.labels.numberings import CITYSCAPES_NUMBERING
from cosda_jax.data.listing.layouts import Layout

_LAYOUT = Layout(("images",), ("labels",), usual_labels="labels")
FORM = Form(label_folders.find, Kind("gta5", _LAYOUT, CITYSCAPES_NUMBERING, has_splits=False))
