"""Selects a picture's bands, by number or by name."""

import re
from collections import Counter

import numpy as np
from PIL import Image

from cosda_jax.data.pictures.decoded import SLICES_AS_CHANNELS, Picture
from cosda_jax.errors import ContentError

# Numbers from 1, or names. "" stands for the next band that has no name. If there are none, a file
# is read as grey or colour.
Bands = tuple[int | str, ...]

AS_STORED: Bands = (1, 2, 3)  # whatever the tags say. It lets a grey image stay grey.
COLORS = ("red", "green", "blue")
# How networks of checkpoint format 3 were trained: by the colour tags, or else on the first bands.
TAGGED_OR_FIRST = ("tagged red", "tagged green", "tagged blue")
NEIGHBOURS = ("slice before", "slice", "slice after")  # of a grey volume; other files are as usual
_SENTINEL_COLORS = ("b4", "b3", "b2")
_SAME_PICTURE = 0.999  # the correlation of bands that differ only in brightness
_COMPARED_SIDE = 256
NO_NAME = re.compile(r"(band|channel|layer|ch|c)[\s\d_:#-]*|c:\d+/\d+.*", re.IGNORECASE)


def band_names(bands: Bands) -> list[str]:
    """Name each band for messages: as its file does, or else by its number."""
    return [str(band or number) for number, band in enumerate(bands or AS_STORED, 1)]


def channels_of(bands: Bands) -> int:
    """Return how many channels an image has that is read from these bands."""
    return max(len(bands), 3)


def names_in(picture: Picture, *, alpha: bool = False) -> dict[int, str]:
    """Return the name of each of the picture's bands, or "", by its index."""
    content = picture.content
    if isinstance(content, Image.Image):
        count = 3 if content.mode == "P" else len(content.getbands())
    else:
        count = picture.values.shape[2]
    names = [name.strip() for name in picture.names or [""] * count]
    uses = Counter(map(_key, names))
    return {
        index: "" if NO_NAME.fullmatch(name) or uses[_key(name)] > 1 else name
        for index, name in enumerate(names)
        if alpha or index != count + picture.alpha_band
    }


def true_colors(picture: Picture) -> list[int]:
    """Return the indices of red, green and blue, if the file's tags or names tell them."""
    places = {_key(name): index for index, name in names_in(picture).items()}
    is_sentinel = "b8" in places or "b8a" in places  # Landsat 7 numbers its bands otherwise
    for keys in (COLORS, "rgb", *[_SENTINEL_COLORS] * is_sentinel):
        if not picture.color_bands and places.keys() >= set(keys):
            return [places[key] for key in keys]
    return [band - 1 for band in picture.color_bands]


def places_of(bands: Bands, picture: Picture) -> list[int] | None:
    """Return the index of each of `bands` in the picture, or None if it lacks one.

    Where either side has no names, the bands are taken in order, and must be equally many.
    """
    names, every = names_in(picture), names_in(picture, alpha=True)
    if all(isinstance(band, str) for band in bands) and not (any(bands) and any(every.values())):
        if len(bands) == 3 and len(names) == 1:  # grey beside colour
            return [0]
        # Near infrared is often declared as alpha, and may look like it in one tile.
        return next((list(own) for own in (names, every) if len(own) == len(bands)), None)
    known: dict[int | str, int] = dict(zip(COLORS, true_colors(picture), strict=False))
    known |= {_key(name): index for index, name in every.items() if name}
    known |= {index + 1: index for index in every}
    unnamed = (index for index, name in every.items() if not name)
    places = [
        known.get(band, known.get(_key(str(band)), -1)) if band else next(unnamed, -1)
        for band in bands
    ]
    return None if -1 in places else places


def with_bands(picture: Picture, bands: Bands) -> Picture:
    """Return the picture with only `bands`, or refuse one that lacks them."""
    if bands == NEIGHBOURS:
        return picture if picture.names == NEIGHBOURS else with_bands(picture, ())
    if bands == TAGGED_OR_FIRST:
        bands = (1,) if len(names_in(picture)) == 2 else picture.color_bands or AS_STORED
    content = picture.content
    if bands in ((), AS_STORED):
        places = _as_color(picture, bands)
        if isinstance(content, Image.Image) or places == list(range(picture.values.shape[2])):
            return picture._replace(color_bands=())
    else:
        places = places_of(bands, picture) or []
    if not places:
        raise ContentError(
            f"has {listed(tuple(names_in(picture).values()))}, but {listed(bands)} "
            f"{'are' if bands[1:] else 'is'} to be read. Give others as --bands, or images that "
            "have these."
        )
    if isinstance(content, Image.Image) and content.mode not in ("L", "LA", "RGB", "RGBA"):
        content = content.convert("L") if content.mode == "1" else content.convert("RGBA")
    values, colors = np.atleast_3d(np.asarray(content)), true_colors(picture)
    # Three bands are shown in the order in which they were asked for.
    shows_colors = len(places) > 3 and set(colors) <= set(places)
    return picture._replace(
        content=values if places == list(range(values.shape[2])) else values[..., places],
        alpha_band=0,
        color_bands=tuple(places.index(color) + 1 for color in colors) if shows_colors else (),
        levels=picture.levels and tuple(picture.levels[place] for place in places),
        names=picture.names and tuple(picture.names[place] for place in places),
        scaling=picture.scaling and tuple(picture.scaling[place] for place in places),
    )


def _as_color(picture: Picture, bands: Bands) -> list[int]:
    """Return the places of the bands that show grey or colour, unless that would be a guess."""
    if not bands and (colors := true_colors(picture)):
        return colors
    names = names_in(picture)
    if not picture.unused_bands or len(names) == 3 or (bands and len(names) > 3):
        return list(names)[:3]
    step = max(picture.values.shape[:2]) // _COMPARED_SIDE + 1
    sample = picture.values[::step, ::step, list(names)].reshape(-1, len(names))
    with np.errstate(all="ignore"):  # a band may be flat
        if len(sample) > 1 and (np.corrcoef(sample.T) > _SAME_PICTURE).all():
            return list(names)[:1]  # every choice would show the same
    raise ContentError(
        f"has {listed(tuple(names.values()))}, but is to be read as grey or colour, and does not "
        "say which bands are red, green and blue. Choose with --bands, as in --bands 2 or "
        f"--bands {'1,2' if len(names) == 2 else '1,2,3'}, or train a network on such images."
        + f" {SLICES_AS_CHANNELS}"
        * picture.may_be_slices
    )


def listed(bands: Bands) -> str:
    """Describe bands in a few words, such as "the bands VV, VH" or "5 bands"."""
    noun = "band" if len(bands) == 1 else "bands"
    return f"the {noun} {', '.join(band_names(bands))}" if any(bands) else f"{len(bands)} {noun}"


def _key(name: str) -> str:
    """Make names equal that differ in case, punctuation or leading zeros, as B02 and b2 do."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"[\W_]", "", name.casefold())) or name
