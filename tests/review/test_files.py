"""The CSV files that people edit, and the journal of their answers."""

import errno
import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest

from cosda_jax.answers.journal import Journal, Spot
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.encoded.cache import Cache
from cosda_jax.errors import CosdaError
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.review.by_file import questions_text, read_answers
from cosda_jax.review.target import Target
from tests.helpers import noise, save_picture
from tests.review.conftest import write_rows

CLASSES = Classes(("background", "traffic light", "café", "=1+1"))
NAMES = ("001.png", "=SUM(A1).png", "'quoted.png", 'a, "b".png', "é.png", "-1.png")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("named")
    for name in NAMES:
        save_picture(folder / name, noise(20, 30, 3))
    dataset = open_dataset(str(folder), CLASSES, labels="unread")
    target = Target(dataset, NetworkSpec("dinov2", "light", "meta"), BadFiles(False), Cache(folder))

    def read(data):
        (folder / "q.csv").write_bytes(data)
        return read_answers(folder / "q.csv", target, CLASSES)

    return read


def test_names_stay_text_and_read_back(read):
    spots = [Spot(name, 29, 19) for name in NAMES]
    text = questions_text(spots)
    assert not any(line.startswith(tuple("=+-@")) for line in text.splitlines())
    assert list(read(text.encode())) == spots


@pytest.mark.parametrize(
    "data",
    [
        "\ufeffimage,x,y,class\r\né.png,3,4,café\r\n001.png,5,6,?\r\n,,,\r\n".encode(),
        "sep=;\nimage;x;y;class\né.png;3,0;4,5;Café \n001.png;5;6;?".encode("cp1252"),
        "Class\tnote\tY\tX\tImage\ncafé\t\t4\t3\té\n?\ta,b\t6\t5\t001\n".encode("utf-16"),
        'X,Y,image,x,y,class\r1e6,2,"e\u0301.png","3.9",4,café\r1,2,001.png,5,6,?\r'.encode(),
    ],
)
def test_it_reads_what_spreadsheets_save(read, data):
    assert read(data) == {Spot("é.png", 3, 4): 2, Spot("001.png", 5, 6): IGNORE}


@pytest.mark.parametrize(
    ("row", "phrase"),
    [
        ("001.png,1,1,trafic light", "Did you mean traffic light"),
        ("001.png,1,1,1", "no class '1'"),
        ("002.png,1,1,café", "no image '002.png'"),
        ("001.png,30,1,café", "outside 001.png"),
        ("001.png,1,-0.5,café", "outside 001.png"),
        ("001.png,nan,1,café", "x must be a number"),
        ("001.png,1", "y must be a number"),
        ('001.png,"1,024",1,café', "two ways"),
        ("001.png,0,0,café", "Row 2 gives the same point"),
    ],
)
def test_a_bad_row_is_named(read, row, phrase):
    with pytest.raises(CosdaError, match=f"row 4: .*{phrase}"):
        read(f"image,x,y,class\n001.png,0,0,'=1+1\n\n{row}\n".encode())


@pytest.mark.parametrize("data", [b"", b"a,b\n1,2", b"PK\3\4", bytes(range(256))])
def test_other_files_are_refused(read, data):
    with pytest.raises(CosdaError, match=r"q\.csv"):
        read(data)


def test_a_wide_file_takes_memory_by_its_size(read):
    header = ",".join(["image,x,y,class", *(f"column {n}" for n in range(16_380))])
    data = (header + "\n001.png,1,2,café" * 3000).encode()
    tracemalloc.start()
    answers, (_, peak) = read(data), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert answers == {Spot("001.png", 1, 2): 2} and peak < 100 * len(data)


def test_a_bad_row_changes_nothing(review, tmp_path):
    path = write_rows(tmp_path / "q.csv", [("0000.png", 1, 1, "car"), ("0000.png", 64, 1, "car")])
    review("--answers", path).failed_with("row 3", "nothing was changed")
    assert review.results()["answers"]["teach"] == 0


@pytest.fixture
def journal(tmp_path):
    return lambda: Journal(tmp_path / "answers.jsonl", CLASSES.names)


A, B = Spot("a", 0, 0), Spot("b\n", 1, 1)


def test_undo_brings_back_the_answer_before(journal):
    assert [journal().answer({A: own}) for own in (1, 1, IGNORE)] == [1, 0, 1]
    journal().undo(A)
    assert journal().read().given == {A: 1}
    journal().undo(A)
    assert journal().read().given == {}


def test_undo_by_id_takes_that_answer_alone(journal):
    for own, id_ in ((1, "mine"), (2, "the other tab's"), (2, "a third")):
        journal().answer({A: own}, id_)
    for id_ in ("mine", "mine", "never saved", "a third"):
        journal().undo(A, id_)
        assert journal().read().given == {A: 2}
    journal().undo(A, "the other tab's")
    assert not journal().read().given


def test_a_crash_at_any_byte_loses_only_its_own_line(journal):
    journal().answer({A: 1})
    before = journal().path.read_bytes()
    journal().answer({B: 2, A: 3})
    whole = journal().path.read_bytes()
    for length in range(len(before), len(whole) - 1, 7):
        journal().path.write_bytes(whole[:length])
        journal().answer({B: 0})
        assert journal().read().given == {A: 1, B: 0}


def test_a_last_line_without_its_end_is_kept(journal):
    journal().answer({A: 1})
    path, (reader, writer) = journal().path, (journal(), journal())
    path.write_bytes(path.read_bytes().rstrip())
    assert reader.read().given == {A: 1}
    writer.answer({B: 2})
    assert reader.read().given == journal().read().given == {A: 1, B: 2}


def test_a_last_line_that_cannot_be_read_is_never_erased(journal):
    journal().answer({A: 1})
    path, whole = journal().path, journal().path.read_bytes().rstrip()
    path.write_bytes(whole.replace(b"light", b"lihgt"))
    with pytest.raises(CosdaError, match="Line 2"):
        journal().answer({B: 2})
    path.write_bytes(whole[:-1])
    journal().answer({B: 2})
    assert path.with_suffix(".jsonl.torn").read_bytes().strip() == whole.splitlines()[1][:-1]


def test_a_full_disk_refuses_the_answer_and_keeps_the_rest(journal, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (own := journal()).answer({A: 1})
    with monkeypatch.context() as patch, pytest.raises(CosdaError, match="No space"):
        patch.setattr(os, "fsync", full)
        own.answer({B: 2})
    assert own.read().given == journal().read().given == {A: 1}
    assert own.answer({B: 2}) == 1


def test_writers_at_once_lose_nothing(journal):
    writers = [journal(), journal()]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda n: writers[n % 2].answer({Spot("a", n, 0): 1}), range(20)))
    assert len(journal().read().given) == len(writers[0].read().given) == 20


@pytest.mark.parametrize(
    ("line", "phrase"),
    [('{"format_version": 3}', "Upgrade"), ("{", "Line 3"), ('{"answers": [["a", 1]]}', "Line 3")],
)
def test_a_damaged_or_newer_journal_is_refused(journal, line, phrase):
    journal().answer({A: 1})
    with journal().path.open("a") as file:
        print(line, file=file)
    with pytest.raises(CosdaError, match=phrase):
        journal().read()
