import doctest
import inspect
import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import fasttrunc as ft

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def invented_schools():
    """With the columns of the table that docs/reporting.md reads, which is not ours to ship."""
    rng = np.random.default_rng(0)
    schools = pd.DataFrame(rng.uniform(1, 60, (200, 4)), columns=["ell", "meals", "mobility", "pw"])
    return schools.assign(emer=rng.normal(0.2 * schools.ell, 10).clip(0), dnum=rng.integers(40, size=200))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def run(text, names, title):
    text = re.sub(r"\n\n(?=\S| +\S)(?!>>>)", "\n<BLANKLINE>\n", text) if title.endswith(".md") else text
    example = doctest.DocTestParser().get_doctest(text, {}, title, None, 0)
    example.globs = names
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.DocTestRunner(optionflags=flags).run(example, clear_globs=False).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    invented_schools().to_csv("apiclus2.csv")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for kind, code in re.findall(r"^```(python|pycon)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if kind == "python":
            exec(code, names)
        else:
            run(code, names, page.name)
    for target, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", re.sub(r"(?s)```.*?```", "", text)):
        linked = page.parent / (target or page.name)
        assert linked.exists() and (not anchor or anchor in anchors(linked))


def test_the_docstring_examples():
    for func in ft.fit, ft.regress, ft.fit_many, ft.regress_many:
        run(func.__doc__, {}, func.__name__)


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    for name in ft.__all__:
        thing = getattr(ft, name)
        members = [
            member for member in (vars(thing) if name.endswith("Warning") else dir(thing)) if not member.startswith("_")
        ]
        arguments = [] if name.endswith("Warning") else list(inspect.signature(thing).parameters)
        assert not [word for word in (name, *members, *arguments) if not re.search(rf"\b{word}\b", text)]
