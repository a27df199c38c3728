"""Classes files as people and tools write them."""

import contextlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosda_jax.class_files import read_classes
from cosda_jax.classes import Classes
from cosda_jax.errors import CosdaError

NAMES = "café\nbig tree\nroad 2\n"


@pytest.mark.parametrize(
    "data",
    [
        *(
            NAMES.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(NAMES.replace("\n", end).encode() for end in ("\r\n", "\r", " \n\n\t")),
    ],
)
def test_classes_file_forms(tmp_path, data):
    (tmp_path / "classes").write_bytes(data)
    assert read_classes(tmp_path / "classes").names == ("café", "big tree", "road 2")


def test_classes_file_colors(tmp_path):
    (tmp_path / "classes").write_text("a #ff000A\nb c 1,2,3\nd\t4 5 6\ne, (7, 8, 9)")
    classes = read_classes(tmp_path / "classes")
    assert classes.names == ("a", "b c", "d", "e")
    assert classes.colors == ((255, 0, 10), (1, 2, 3), (4, 5, 6), (7, 8, 9))


@pytest.mark.parametrize(
    ("data", "phrase"),
    [
        (NAMES.encode("cp1252"), "Save it as UTF-8"),
        (b"a,b,c", "names 1 classes"),
        (b"# mine\na\nb", "shift every class"),
        (b"a\nb\na", "'a' twice"),
        (b"a 1,2,3\nb", "every class a colour"),
        (b"a 1,2,3\nb 1,2,300", "up to 255"),
    ],
)
def test_bad_classes_files(tmp_path, data, phrase):
    (tmp_path / "classes").write_bytes(data)
    with pytest.raises(CosdaError, match=phrase):
        read_classes(tmp_path / "classes")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("classes")

    def written(text, name="classes.txt", encoding="utf-8"):
        (folder / name).write_bytes(text.encode(encoding))
        return read_classes(folder / name)

    return written


PLAIN = Classes(("soil", "crop"))
FROM_1 = Classes(("soil", "crop"), values=((1, 0), (2, 1)))
COLORED = Classes(("soil", "crop"), ((0, 0, 0), (0, 255, 0)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Pixel Value, Class\n0, soil\n1, crop", PLAIN),
        ("My classes, 2024\n\nNAME;ID\n;\ncrop;2\nsoil;1,0", FROM_1),
        ("sep=,\nlabel,name,notes\n1,soil,bare\n2,crop,", FROM_1),
        ("| id | name |\n|---|---|\n| 1 | soil |\n| 2 | crop |", FROM_1),
        ("id   name\n1   soil\n2   crop", FROM_1),
        ("1,soil\n2,crop", FROM_1),
        ("value,name\n1.000000e+00,soil\n2E+00,crop", FROM_1),
        ("0-5 years\n6-10 years", Classes(("0-5 years", "6-10 years"))),
        ("names:\n  1: soil\n  2: crop", FROM_1),
        ("soil = 1\ncrop = 2", FROM_1),
        ("0 soil\n1 crop", PLAIN),
        ("Class\nsoil\ncrop", PLAIN),
        ("1-soil\n2-crop", FROM_1),
        ("1 soil\n2 crop\n3 crop", Classes(PLAIN.names, values=((1, 0), (2, 1), (3, 1)))),
        ("0 0 0\tsoil\n0 255 0\tcrop", COLORED),
        ("Label\nbg\ncrop", Classes(("bg", "crop"))),
        ("background\n1 lane\n2 lanes", Classes(("background", "1 lane", "2 lanes"))),
        ("grade 1\ngrade 2", Classes(("grade 1", "grade 2"))),
        ("man, woman\nbed", Classes(("man, woman", "bed"))),
        ("name,r,g,b\nsoil,0, 0, 0\ncrop,0,255,0", COLORED),
        ("colour\tclass\n#000000\tsoil\n00FF00\tcrop", COLORED),
        ('value,name,color\n0,soil,"(0, 0, 0)"\n1,crop,0,255,0', COLORED),
        ("# label:color_rgb:parts:actions\nsoil:0,0,0::\ncrop:0,255,0:leaf,stem:", COLORED),
        ("soil:0,0,0::\ncrop:0,255,0::", COLORED),
        ("__ignore__\n_background_\ncrop", Classes(("_background_", "crop"))),
        ('{"2": "crop", "1": "soil"}', FROM_1),
        ('{"model": "x", "id2label": {"0": "soil", "1": "crop"}}', PLAIN),
        ('{"soil": 1, "crop": 2}', FROM_1),
        ('{"soil": [0, 0, 0], "crop": "#00ff00"}', COLORED),
        ('["soil", "crop"]', PLAIN),
        ('{"categories": [{"id": 1, "name": "soil"}, {"id": 2, "name": "crop"}]}', FROM_1),
        ("value,name\n-1,none\n0,soil\n1,crop\n255,void", PLAIN),
        (
            "value,name\n0,__ignore__\n7,soil\n300,crop\n9,soil",
            Classes(("soil", "crop"), values=((0, 255), (7, 0), (9, 0), (300, 1))),
        ),
        (
            "name,colour\nsoil,#000000\nsoil,#000001\ncrop,#00ff00",
            Classes(COLORED.names, COLORED.colors, ((0, 0), (1, 0), (2, 1)), (((0, 0, 1), 0),)),
        ),
    ],
)
def test_kinds_of_file(read, text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("Wert;Klasse\n0;soil\n1;crop", "not 'Wert;Klasse'"),
        ("value,name\n0,soil\n1,crop\nTotal,2", "'Total, 2'"),
        ("value,name\n0,soil\nvalue,name\n1,crop", "no whole number"),
        ("0,soil\nvalue,name\n1,crop\n2,weed", "above its header"),
        ("value,name\n#N/A,sand\n0,soil\n1,crop", "no whole number"),
        ("value,name\n0,soil\n0,crop", "lists 0 twice"),
        ("value,name\n0,soil\n1,", "without a name"),
        ("value,name\n0,soil\n1,crop,young", "Quote a name"),
        ("id,trainId,name\n7,0,road\n8,1,kerb", "both id and trainid"),
        ("name,stufe\nsoil,1\ncrop,2", "numbers under 'stufe'"),
        ("name,colour\nsoil,brown\ncrop,green", "no colour"),
        ("soil,0,bare\ncrop,1,green", "no known header"),
        ("My classes:\nsoil\ncrop", "shift every class"),
        ("Labels of 2024\nsoil:0,0,0::\ncrop:0,255,0::", "Labels of 2024"),
        ("__ignore__\nsoil\ncrop", "values are unclear"),
        ('{"0": "soil", "0": "crop", "1": "weed"}', "lists '0' twice"),
        ('{"0": "soil", "1": "crop",}', "not valid JSON"),
        ('{"0": "soil", "1": "crop", "author": "me"}', "'author', which is no class"),
        ('{"soil": 0, "crop": 1, "num_classes": 2}', "'num_classes', which is no class"),
        ("Land cover classes\nsoil\ncrop", "shift every class"),
    ],
)
def test_no_line_becomes_a_class_by_accident(read, text, phrase):
    with pytest.raises(CosdaError, match=phrase):
        read(text)


ROWS = st.dictionaries(
    st.integers(0, 254), st.sampled_from(["sea", "café", "a, b", "Road 2", "空"]), min_size=2
).filter(lambda rows: len(set(rows.values())) > 1)


def meanings(classes):
    return {value: classes.names[index] for value, index in classes.class_of_value.items()}


@given(
    rows=ROWS,
    separator=st.sampled_from(",;\t|"),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    title=st.sampled_from(["", "Class names and values\n", "Export 3{0}{0}\n\n"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "{0}\n{0}\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    order=st.sampled_from([1, -1]),
)
def test_tables_survive_how_they_are_saved(
    read, rows, separator, case, title, end, encoding, order
):
    lines = [(case("value"), case("name")), *((str(v), f'"{name}"') for v, name in rows.items())]
    text = (title + "".join("{0}".join(line[::order]) + end for line in lines)).format(separator)
    assert meanings(read(text, "classes.csv", encoding)) == rows


@given(ROWS)
def test_json_gives_each_value_its_name(read, rows):
    assert meanings(read(json.dumps(rows))) == rows


WORDS = ["name", "value", "r", "a", "0", "-1", "999", "#00ff00", "__ignore__", *',;:\t\n\n"{}[] ']


@given(st.lists(st.lists(st.sampled_from(WORDS), max_size=24).map("".join), min_size=20))
def test_any_text_is_read_or_refused(read, texts):
    for text in texts:
        with contextlib.suppress(CosdaError):
            classes = read(text)
            assert set(classes.class_of_value.values()) - {255} == set(range(len(classes)))
