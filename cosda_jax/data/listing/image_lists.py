"""Reads a list of images: a name or a path on each line, alone or in one column of a table."""

import re

from cosda_jax import texts
from cosda_jax.data.listing.names import names_of, stem_of
from cosda_jax.data.listing.owners import Owners
from cosda_jax.errors import CosdaError

_MAX_BYTES = 2**28
_MOST_TITLE_LINES = 5
_COMMENT = re.compile(r"#(?!([A-Z/0]+[!?]?)?[\t;,|])")  # but not the heading # or a cell like #N/A
_EXTENSION = re.compile(r"\.[a-zA-Z][a-zA-Z0-9]{1,3}\b(?!\.gz)")
_IMAGE_HEADING = re.compile(
    r"(image|img|photo|picture|file|tile|frame|input)s?(file)?(name|path|stem|id)?s?|name|path|stem"
)
_OTHER_HEADING = re.compile(r"|unnamed0|index|idx|row|no|nr|.*(label|mask|class|annot|gt|split).*")
_OF_LABELS = re.compile(r"(^|[/_-])(labels?|masks?|annotations?|gt)[/.]", re.IGNORECASE)


def read_list(file: str, photos: list[str]) -> tuple[set[str], list[str]]:
    """Return the `photos` that the list at `file` names, and its rows that name none."""
    paths = {name: path for path, name in names_of(photos).items()}
    owners = Owners(paths)
    rows = _rows(file, owners)
    start, header = _header(rows, owners)
    cells = _image_column(file, header, rows[start:], owners)

    listed, missing = set[str](), []
    for row, cell in zip(rows[start:], cells, strict=True):
        if (image := _image(cell, owners)) in paths:
            listed.add(paths[image])
        else:
            missing.append(", ".join(row)[:80])
    return listed, missing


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

    Whether its cells match images counts last, since row numbers match images that are numbered.
    """
    width = max(map(len, rows), default=1)
    columns = [[row[i] if i < len(row) else "" for row in rows] for i in range(width)]
    headings = [*header, *["?"] * width]
    images = [{_image(cell, owners) for cell in column} - {""} for column in columns]

    def rank(i: int) -> tuple[bool, ...]:
        def mostly(pattern: re.Pattern[str]) -> bool:
            return 2 * sum(bool(pattern.search(cell)) for cell in columns[i]) > len(rows)

        is_other = bool(_OTHER_HEADING.fullmatch(headings[i])) or mostly(_OF_LABELS)
        return (
            mostly(_EXTENSION) and not is_other,
            bool(_IMAGE_HEADING.fullmatch(headings[i]))
            and (bool(images[i]) or headings[i] != "name"),
            not is_other and bool(images[i]),
            2 * len(images[i]) > len(rows),
        )

    ranks = list(map(rank, range(width)))
    best = [i for i in range(width) if ranks[i] == max(ranks)]
    first = max(best, key=lambda i: len(images[i]))
    # Bare numbers may be row numbers, unless their heading says otherwise.
    of_files = [i for i in range(width) if rows and _EXTENSION.search(columns[i][-1])]
    doubtful = best if ranks[first][1] else best + of_files
    rivals = [i for i in doubtful if len({*columns[i]}) == len(rows) and images[i] - images[first]]
    if rivals and not ranks[first][0]:
        raise CosdaError(
            f"{file} may name its images in column {first + 1} or {rivals[0] + 1}. Put a header "
            "above them that calls the right one `image`."
        )
    return columns[first]
