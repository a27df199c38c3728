"""The commands that docs/reproducing.md gives for the paper's figures."""

import re
import shlex
import string

from tests.helpers import ROOT

PAGE = (ROOT / "docs/reproducing.md").read_text()


def experiments():
    """Yields each figure with its arguments: those of its column, its section and its row."""
    variables = dict(re.findall(r'^(\w+)="(.*)"$', PAGE, re.M))
    columns = re.findall(r"\| `cosda (train [^`]*)`", PAGE)
    for section in PAGE.split("Every row also takes `")[1:]:
        common = section.partition("`")[0]
        for flags, cells in re.findall(r"^\| Tables? [^|]*\|([^|]*)\|(.*)\|$", section, re.M):
            for column, figure in zip(columns, cells.split("|"), strict=False):
                if figure.strip():
                    command = f"{column} --workdir run {common} {flags.strip(' `')}"
                    yield float(figure), shlex.split(string.Template(command).substitute(variables))
