"""Every example in the docs, the docstrings and examples/ runs."""

import doctest
import re
import runpy
import sys

import jax
import numpy as np
import pytest

import jaxfp
from benchmarks import __main__ as benchmarks
from jaxfp import problems

from .common import ROOT, close

PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text()
]


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", ["example"])

    def run(name, x64=False):
        with jax.enable_x64(x64):
            return runpy.run_path(f"{ROOT}/examples/{name}.py", run_name="__main__")

    return run


@pytest.mark.filterwarnings("ignore:INFEASIBLE:jaxfp.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    """A `# -> text` comment gives what its line prints."""
    monkeypatch.chdir(tmp_path)
    code = "".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    with jax.enable_x64(False), np.printoptions():
        exec(code, {})
    printed = capsys.readouterr().out
    assert printed
    for expected in re.findall(r"# -> (.*)", code):
        assert expected in printed


@pytest.mark.parametrize(
    "function", [jaxfp.minimize, jaxfp.black_box, jaxfp.scipy_method, problems.round_allocation]
)
def test_docstring(function):
    (test,) = doctest.DocTestFinder().find(function)
    assert doctest.DocTestRunner().run(test).failed == 0


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text() + (ROOT / "docs" / "statuses.md").read_text()
    for name in (*jaxfp.__all__, *problems.__all__, *jaxfp.Status.__members__):
        assert re.search(rf"`(jaxfp\.)?{name}\b", page), name


def test_every_link_leads_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(r"\]\(([\w/.-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
                assert anchor in slugs, (page.name, anchor)


def test_survey(run_example):
    names = run_example("survey")
    assert names["sol"].success and names["SURVEY"].spend(names["whole"]) <= 100_000
    assert abs(names["whole"] - names["sol"].x).max() < 1


def test_search_map(run_example, tmp_path):
    assert run_example("search_map")["sol"].success
    assert (tmp_path / "search_map.png").exists()


def test_topology(run_example):
    names = run_example("topology", x64=True)
    history = names["sol"].history
    close(history.fun[0], 1007.022)
    assert ((history.fun[:30] < 233.715) & (history.constraint[:30] < 1e-9)).any()
    close(names["designs"]["Classic, density filter"][1], 233.715, 5e-4)
    close(names["designs"]["Classic, sensitivity filter"][1], 216.814, 5e-4)


def test_reallocation(run_example):
    names = run_example("reallocation")
    assert names["warm"].success.all() and names["saved"] > 0
    close(names["warm"].fun, names["cold"].fun, 1e-4)


def test_marketing(run_example):
    names = run_example("marketing")
    assert names["plans"].success.all() and names["gap"] < 0.01
    year, caps = names["year"], np.array([800, 900, 400])
    spend, mu = np.asarray(year.x), year.multiplier
    assert year.success and spend.sum(1).max() < 180.01 and (spend.sum(0) < caps + 0.1).all()
    assert 0 < (mu["month"] > 0).sum() < 12 and mu["channel"][0] > 0
    # Each marginal return equals the sum of the prices of the three caps on that spend.
    ceiling, halfway = names["ceiling"][:3], names["halfway"][:3]
    returns = names["season"][:, None] * ceiling * halfway / (halfway + spend) ** 2
    close(returns, mu["year"] + mu["month"][:, None] + mu["channel"], 1e-3)


def test_decision_focused_training_lowers_the_regret(run_example):
    losses = run_example("decision_focused")["losses"]
    assert losses[-1] < 0.95 * losses[0]


def test_the_benchmarks_format_their_tables():
    table = benchmarks.markdown([{"n": 1000, "ratio": 2.345}, {"n": "all"}])
    assert table.splitlines()[2:] == ["| 1,000 | 2.35 |", "| all |  |"]
