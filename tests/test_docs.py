import ast
import re

import pytest

from cosda_jax.config import FIELDS
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "benchmarks/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def settings_table():
    rows = []
    for key, field in FIELDS.items():
        default = (
            ",".join(map(str, field.default))
            if type(field.default) is tuple
            else str(field.default)
        )
        notes = field.metadata
        limits = re.sub(r"^(from|one of) |^at least 0$", "", notes["rule"].wording)
        values = f"`{default.lower()}` " * bool(default) + f"({limits}) " * bool(limits)
        rows.append(f"| `{key}`{'†' * notes['free']} | {values}| {notes['meaning']} |")
    return rows


def test_the_settings_page_is_the_table_in_the_code():
    lines = (ROOT / "docs/settings.md").read_text().split("## Every setting")[1].splitlines()
    assert [line for line in lines if line.startswith("| `")] == settings_table()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_overrides_exist(page):
    text = page.read_text()
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert set(re.findall(r"--config\.([a-z_.0-9]+)=", text)) <= FIELDS.keys()


def test_every_equation_leads_to_a_function_that_cites_it_and_to_a_test():
    def function(folder, name):
        path, name = name.split("::")
        nodes = ast.parse((ROOT / folder / path).read_text()).body
        (found,) = (node for node in nodes if getattr(node, "name", "") == name)
        return found

    page, seen = (ROOT / "docs/method.md").read_text(), []
    for numbers, code, test in re.findall(r"^\| ([\d, ]+) \|.*\| `(.*)` \| `(.*)` \|", page, re.M):
        cited = ast.get_docstring(function("cosda_jax", code)).partition("equation")[2]
        assert set(numbers.split(", ")) <= set(re.findall(r"\d+", cited)), code
        function("tests", test)
        seen += map(int, numbers.split(", "))
    assert sorted(seen) == list(range(1, 21))
