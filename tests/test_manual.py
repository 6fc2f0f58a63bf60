"""The code in the README, the docs and the examples runs."""

import importlib
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import torch_drghmc
from torch_drghmc._warmup.repairs import REPAIRS

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8") and page.name != "warnings.md"
]


BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


def assert_as_shown(printed, shown):
    """The same words, and in a summary the same means but for their errors."""

    def words(text):
        return re.sub(r"-?\d[\d.,%]*", " ", text).split()

    def estimates(text):
        rows = [line.split() for line in text.splitlines()]
        return [(float(r[1]), float(r[6])) for r in rows if len(r) == 10 and r[1][-1].isdigit()]

    assert words(printed) == words(shown)
    for (mean, error), (other, _) in zip(estimates(printed), estimates(shown), strict=True):
        assert abs(mean - other) < 4.5 * 2**0.5 * error


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    pytest.importorskip("arviz")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            exec(compile(code, str(page), "exec"), names)
        doubts = [w.message for w in told if w.category is torch_drghmc.ConvergenceWarning]
        printed = capsys.readouterr().out + "".join(f"ConvergenceWarning: {m}\n" for m in doubts)
        assert bool(doubts) == ("ConvergenceWarning" in shown)
        if shown:
            assert_as_shown(printed, shown)
    results = [getattr(names.get("mcmc"), "result", None), names.get("result")]
    assert any(isinstance(result, torch_drghmc.Result) for result in results)


SHARED, *SECTIONS = (ROOT / "docs" / "warnings.md").read_text("utf-8").split("\n### ")


@pytest.mark.parametrize("section", SECTIONS, ids=lambda section: section.partition("\n")[0])
def test_the_example_of_a_warning_causes_it(section):
    shared, own = (re.search(r"```python\n(.*?)```", t, re.DOTALL)[1] for t in (SHARED, section))
    names = {}
    exec(shared, names)
    with pytest.warns(
        torch_drghmc.ConvergenceWarning, match=re.escape(re.search("> (.*)", section)[1])
    ):
        exec(own, names)


def test_the_functions_that_the_page_on_tuning_names_exist_and_include_every_repair():
    page = (ROOT / "docs" / "tuning.md").read_text("utf-8").partition("**Length.**")[0]
    names = set(re.findall(r"`(\w+)\.(\w+)`", page))
    named = {getattr(importlib.import_module(f"torch_drghmc._warmup.{m}"), f) for m, f in names}
    assert named > set(REPAIRS)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            path = page.parent / (link or page.name)
            assert path.exists(), f"{page.name}: {link}"
            headings = (
                re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE) if anchor else []
            )
            slugs = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert not anchor or anchor in slugs, f"{page.name}: {link}#{anchor}"


def test_the_reference_covers_all_that_is_public():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    result = torch_drghmc.Result
    names = [
        *torch_drghmc.__all__,
        *torch_drghmc.diagnostics.__all__,
        *vars(result),
        *vars(torch_drghmc.MCMC),
        *vars(torch_drghmc.Fits),
        *result.__annotations__,
    ]
    assert not [
        name for name in names if name[0] != "_" and not re.search(rf"`\S*{name}\b", reference)
    ]


TORCHRUN = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port 29631"


@pytest.mark.parametrize(
    ("launcher", "example", "expected"),
    [
        ("", "hierarchical_regression", r"hold [89]\d% of the data(.|\n)*Wrote"),
        ("", "gaussian_process", r"route: native(.|\n)*Verdict: good(.|\n)*inputs: \[0, 1\]"),
        ("", "stock_driver", r"weights\[1\] +-[12]\.\d"),
        ("", "torch_density", r"x\[1\] +0\.(29|30|31)"),
        ("", "fits_by_group", r"30  good(.|\n)*potency"),
        ("", "calibration", r"from 200 fits"),
        ("", "cross_validation", r"The best is degree 2"),
        ("", "forecast", r"Day 70.*verdict: good(.|\n)*Week \+2: \d{3} orders"),
        ("", "dosing", r"route: native(.|\n)*Froze(.|\n)*Verdict: good(.|\n)*the peak is 2\d"),
        (TORCHRUN, "distributed", r"rate +3\.(19|20|21)(.|\n)*Gathered \(1001, 50, 1\)"),
    ],
)
def test_example(launcher, example, expected, tmp_path):
    pytest.importorskip("arviz")
    command = [sys.executable, *launcher.split(), ROOT / "examples" / f"{example}.py"]
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "MPLBACKEND": "Agg",
        "OMP_NUM_THREADS": "1",
    }
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert re.search(expected, done.stdout), done.stdout + done.stderr
    assert "ConvergenceWarning" not in done.stderr
