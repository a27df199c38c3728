"""Follows lists of a split's images, such as train.txt or those of Pascal VOC.

A list has a name or a path on each line, alone or in one column of a table.
"""

import dataclasses
import itertools
import os
import re
from pathlib import Path

from cosda_jax import texts
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.names import grouped, names_of, stem_of
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.selection.query import Query
from cosda_jax.errors import CosdaError, some

_SUFFIXES = (".txt", ".lst", ".list", ".csv")
_FILLERS = r"(?:lists?|ids?|files?|names?|images?|split|set)"
_NAME = re.compile(rf"(?:{_FILLERS}[_\- ])?(.+?)(?:[_\- ]?{_FILLERS})?")
_OF_LABELS = re.compile(r"(labels?|masks?|annot|gt)$")  # train_labels.txt lists no images
_VOC_LISTS = os.path.join("ImageSets", "Segmentation")
_MAX_BYTES = 2**28
_MOST_TITLE_LINES = 5
_COMMENT = re.compile(r"#(?!([A-Z/0]+[!?]?)?[\t;,|])")  # but not the heading # or a cell like #N/A
_EXTENSION = re.compile(r"\.[a-zA-Z][a-zA-Z0-9]{1,3}\b(?!\.gz)")
_IMAGE_HEADING = re.compile(
    r"(image|img|photo|picture|file|tile|frame|input)s?(file)?(name|path|stem|id)?s?|name|path|stem"
)
_OTHER_HEADING = re.compile(r"|unnamed0|index|idx|row|no|nr|.*(label|mask|class|annot|gt|split).*")
_LABEL_PATH = re.compile(r"(^|[/_-])(labels?|masks?|annotations?|gt)[/.]", re.IGNORECASE)


def follow(query: Query) -> Query:
    """Narrow the query to the images that its split's list names, if it has one."""
    root, split, lists = query.place.root, query.place.split, lists_of(query)
    every = [path for paths in lists.values() for path in paths]
    query.described_by.extend(every)
    if query.left_out or query.image_folders or (split and splits.within(query.files, root, split)):
        return query  # data.yaml or the folders have chosen
    if not split:  # VOC keeps other tasks' images in the same folder
        return narrowed(query, every) if every and _VOC_LISTS in every[0] else query
    found = lists.get(splits.split_named(split), [])
    if found[1:]:
        raise CosdaError(f"Both {found[0]} and {found[1]} list the split {split}. Keep one.")
    return narrowed(query, found) if found else query


def narrowed(query: Query, files: list[str]) -> Query:
    """Narrow the query from its split to the images that the lists at `files` name."""
    whole = query.of("")
    query.described_by.extend(files)
    if not whole.photos:
        return query
    name_of = names_of(whole.photos)
    owners, known, chosen, problems = Owners(name_of.values()), {*name_of.values()}, set[str](), []
    for file in files:
        rows = _rows(file, owners)
        start, header = _header(rows, owners)
        cells = _image_column(file, header, rows[start:], owners)
        missing = [cell[:80] for cell in cells if _image(cell, owners) not in known]
        if len(missing) == len(cells):
            raise CosdaError(
                f"{file} names no image in {query.stand_in or query.place.root}; it lists "
                f"{some(missing, 2) or 'nothing'}. Write one image's name on each line."
            )
        chosen |= {_image(cell, owners) for cell in cells}
        mend = "Add the image, give its folder, or remove the line."
        problems += [f"{file} lists {c!r}, which is no image, or several. {mend}" for c in missing]
    # An image that is left out takes with it the labels that are named after it.
    gone, paths = known - chosen, (*query.files, *whole.photos)
    left_out = frozenset(path for path in paths if (name_of.get(path) or owners.of(path)) in gone)
    return dataclasses.replace(whole, left_out=left_out, problems=tuple(problems))


def lists_of(query: Query) -> dict[str, list[str]]:
    """Return the set's list files, by the split that each is named after."""
    root = Path(os.path.abspath(query.place.root))
    # VOC's lists lie above the root if the user gave JPEGImages itself.
    above = (root.parent / _VOC_LISTS).glob("*.txt") if root.name == "JPEGImages" else ()
    of_voc = [path for path in (*map(str, above), *query.files) if _VOC_LISTS in path]

    def split_of(path: str) -> str | None:
        name = path.lower().endswith(_SUFFIXES) and _NAME.fullmatch(stem_of(path).lower())
        return splits.split_named(name[1]) if name and not _OF_LABELS.search(name[1]) else None

    lists, own = grouped(of_voc or query.files, split_of), splits.split_named(query.place.split)
    return {split: lists[split] for split in lists if of_voc or split in (*splits.USUAL, own)}


def _rows(file: str, owners: Owners) -> list[list[str]]:
    """Split a list into rows of cells. An image's name may hold spaces, and even a separator."""
    lines = texts.read_text(file, _MAX_BYTES).replace("\\", "/").splitlines()
    lines = [line for line in lines if not _COMMENT.match(line.lstrip())]
    names = (line.strip().rpartition("/")[2] for line in lines)
    marks = set(texts.SEPARATORS)
    is_plain = any(marks & set(stem_of(name)) and _image(name, owners) for name in names)
    rows = [[line] for line in lines] if is_plain else texts.read_table("\n".join(lines), file)
    rows = [row if row[1:] else _words(row[0].strip(), owners) for row in rows if any(row)]
    return [[cell.strip("\"' ") for cell in row] for row in rows if row]


def _words(line: str, owners: Owners) -> list[str]:
    if _EXTENSION.search(line) and not (_image(line, owners) and "/" not in line):
        # Names may hold spaces, so only a row number and an extension surely end a cell.
        return re.sub(rf"(^\d+|{_EXTENSION.pattern}[\"']?) +", "\\1\n", line).split("\n")
    return [line] if _image(line, owners) else line.split()


def _image(cell: str, owners: Owners) -> str:
    """Return the image that a cell names by stem, file name or path. The id 7.0 is 7."""
    has_extension = _EXTENSION.search(cell.rpartition("/")[2]) or cell.endswith(".0")
    return (
        owners.namesake(f"{cell}.png") or (owners.namesake(cell) if has_extension else None) or ""
    )


def _header(rows: list[list[str]], owners: Owners) -> tuple[int, list[str]]:
    """Return how many rows are a title or a header, and the headings in lower case, if any."""
    has_files, start, header = bool(rows and _EXTENSION.search(" ".join(rows[-1]))), 0, list[str]()
    has_headings = False  # below them, only other headings are no content
    for number, row in enumerate(rows[:_MOST_TITLE_LINES]):
        keys = [re.sub(r"[\W_]", "", cell.lower()) for cell in row]
        if _image(row[0], owners) or any(_image(c, owners) for c in row if _EXTENSION.search(c)):
            break
        is_header = any(key == "id" or _IMAGE_HEADING.fullmatch(key) for key in keys)
        # Other rows may be images that are missing, unless they are plainly unlike the last.
        is_unlike = has_files and not _EXTENSION.search(" ".join(row))
        is_title = is_unlike or not (number or re.search(r"[1-9]", "".join(keys)))
        if is_header or (is_title and not has_headings):
            start, header = number + 1, keys if is_header or len(row) == len(rows[-1]) else []
            has_headings = is_header and len(row) >= len(rows[-1])
    return start, header


def _image_column(file: str, header: list[str], rows: list[list[str]], owners: Owners) -> list[str]:
    """Choose the column that names the images, once for the whole file.

    Each sign narrows the choice. That its cells match images comes last, since row numbers match
    images that are numbered.
    """
    columns = list(map(list, itertools.zip_longest(*rows, fillvalue=""))) or [[]]
    headings = [*header, *["?"] * len(columns)]
    images = [{_image(cell, owners) for cell in column} - {""} for column in columns]

    def mostly(pattern: re.Pattern[str], i: int) -> bool:
        return 2 * sum(bool(pattern.search(cell)) for cell in columns[i]) > len(rows)

    best = every = list(range(len(columns)))
    own = {i for i in every if not _OTHER_HEADING.fullmatch(headings[i])}
    own -= {i for i in own if mostly(_LABEL_PATH, i)}
    files = {i for i in every if mostly(_EXTENSION, i)}
    headed = {i for i in every if _IMAGE_HEADING.fullmatch(headings[i])}
    headed -= {i for i in headed if headings[i] == "name" and not images[i]}
    distinct = {i for i in every if 2 * len(images[i]) > len(rows)}
    for fitting in (files & own, headed, {i for i in files | own if images[i]}, distinct | files):
        best = [i for i in best if i in fitting] or best
    first = max(best, key=lambda i: len(images[i]))
    if rivals := [i for i in best if len({*columns[i]}) == len(rows) and images[i] - images[first]]:
        raise CosdaError(
            f"{file} may name its images in column {first + 1} or {rivals[0] + 1}. Put a header "
            "above them that calls the right one `image`."
        )
    return columns[first]
