"""The command and its page, read as a browser would parse it."""

import base64
import importlib
import shlex
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import stoichjax as sj
from stoichjax.reports.findings import Part, notes_of
from support import ROOT, SAMPLES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")]
FIT = SAMPLES / "v2" / "fit.nc"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.sections = {"head": ""}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "section":
            self.sections[dict(attributes)["id"]] = ""

    def handle_data(self, text):
        self.sections[list(self.sections)[-1]] += text

    @property
    def figures(self):
        """The text in each, which must be well-formed SVG."""
        images = (base64.b64decode(one["src"].partition(",")[2]) for tag, one in self.tags if tag == "img")
        return ["".join(ElementTree.fromstring(image).itertext()) for image in images]


def test_every_part_is_there_and_the_tipping_point_is_the_true_one(hostile):
    report = sj.load(hostile.folder / "report.nc", trust=True)
    assert report.missing == {}
    # The population is washed out where its loss equals r.
    (washout,) = report.thresholds.thresholds
    table = pd.read_csv(hostile.folder / hostile.table)

    def log_logistic(t, r, K, start):
        capacity = K * (1 - 0.2 / r)
        return np.log(capacity / (1 + (capacity / start - 1) * np.exp((0.2 - r) * t)))

    (r, *_), covariance = curve_fit(log_logistic, table["day"], np.log(table[hostile.column]), (0.7, 5, 0.1))
    error = np.sqrt(covariance[0, 0])
    expected = r + error * np.array([-1.96, 0, 1.96])
    # An end of an interval from 200 effective draws has a standard error of a fifth of that of r.
    np.testing.assert_allclose([washout.lower, washout.median, washout.upper], expected, atol=0.6 * error)
    page = Page(hostile.page)
    assert f"m rises past {washout.median:.3f}" in page.sections["answer"]
    assert "extinction" in page.sections["answer"]
    assert "extrapolation" in page.sections["answer"]
    assert "part_failed" not in [attributes.get("data-code") for _, attributes in page.tags]
    for part in Part:
        assert all(note in page.sections[part] for note in notes_of(report, part))


def test_a_users_text_stays_text(hostile):
    page = Page(hostile.page)
    assert not {tag for tag, _ in page.tags} & {"script", "i", "u", "day", "link", "iframe"}
    assert not [name for _, attributes in page.tags for name in attributes if name.startswith("on")]
    addresses = [value for _, attributes in page.tags for name, value in attributes.items() if name in ("src", "href")]
    assert all(address.startswith(("data:image/svg+xml;", "#")) for address in addresses)
    assert {address[1:] for address in addresses if address.startswith("#")} <= set(page.sections)
    assert hostile.title in page.sections["head"]
    assert page.sections["model"].count(hostile.title) == 4
    assert all(text in page.sections["table"] for text in (hostile.column, hostile.table, *hostile.jars[:2]))
    assert all(text in " ".join(page.figures) for text in (hostile.unit, *hostile.jars[:2]))


def test_the_quoted_command_is_the_one_that_was_run(hostile):
    (line,) = (line for line in Page(hostile.page).sections["methods"].splitlines() if line.startswith("stoichjax "))
    assert shlex.split(line) == ["stoichjax", *hostile.arguments]


def test_a_saved_report_gives_the_same_page(hostile, cli, tmp_path):
    assert cli("report", hostile.folder / "report.nc", "--out", tmp_path / "again.html").code == 0
    assert Page(tmp_path / "again.html").sections == Page(hostile.page).sections


def test_a_part_that_fails_says_so_and_the_rest_is_kept(monkeypatch, tmp_path):
    def broken(*arguments, **options):
        raise ZeroDivisionError("<on purpose>")

    monkeypatch.setattr(importlib.import_module("stoichjax.reports.report"), "validate", broken)
    monkeypatch.setattr("stoichjax.plot.fits.jar_panels", broken)
    report = sj.report(sj.load(FIT), out=tmp_path / "report.html", skip=["risk", "design"])
    codes = {part: note.code for part, note in report.missing.items()}
    assert codes == {
        "validate": "part_failed",
        "thresholds": "no_range",
        "risk": "part_skipped",
        "design": "part_skipped",
    }
    assert report.trust == "untested"
    sections = Page(tmp_path / "report.html").sections
    assert "ZeroDivisionError: <on purpose>" in sections["validate"]
    assert "could not be computed" in sections["trust"]
    assert "could not be drawn" in sections["fit"]
    assert f"{report.fit['d']:.4g}" in sections["fit"]
    assert "Keller" not in sections["methods"]


def test_without_a_fit_the_page_shows_what_was_read(monkeypatch, cli, tmp_path):
    def broken(*arguments, **options):
        raise sj.StoichjaxError("No start could be solved.")

    monkeypatch.setattr(importlib.import_module("stoichjax.reports.report"), "fit", broken)
    outs = ("--out", tmp_path / "report.html", "--out", tmp_path / "report.nc")
    assert cli("report", ROOT / "data" / "aquatron.toml", "b=0:2", *outs).code == 2
    sections = Page(tmp_path / "report.html").sections
    assert "no answer" in sections["answer"]
    assert "No start could be solved." in sections["trust"]
    assert "225 rows in 9 series" in sections["table"]
    assert sj.load(tmp_path / "report.nc").trust == "unreliable"


def test_data_that_cannot_tell_get_no_answer(tmp_path):
    (script := tmp_path / "growth.R").write_text(
        "rates <- function(t, y, p) with(as.list(c(y, p)), list(a * b * x))\n"
        "parms <- c(a = 1, b = 0.5)\nstate <- c(x = 1)\node(state, 0:5, rates, parms)"
    )
    days = np.arange(12.0)
    table = pd.DataFrame({"day": days, "x": np.exp(0.3 * days + np.random.default_rng(0).normal(0, 0.05, 12))})
    study = sj.Study(sj.model(str(script)), sj.read_table(table), free="a,b")
    report = sj.report(study, out=tmp_path / "report.html", starts=4, skip=["validate", "risk", "design"])
    assert report.trust == "cannot_tell"
    sections = Page(tmp_path / "report.html").sections
    assert not any(map(str.isdigit, sections["answer"]))
    assert sections["fit"].count("Not determined") >= 2
    assert "a\N{DOT OPERATOR}b\N{DOT OPERATOR}x" in sections["model"]


@pytest.mark.parametrize("sample", ["posterior", "fit-process"])
def test_the_methods_are_those_that_were_used(sample, tmp_path):
    report = sj.report(
        sj.load(SAMPLES / "v2" / f"{sample}.nc"), skip=["validate", "risk"] + ["design"] * (sample == "posterior")
    )
    report.save(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert len(page.figures) >= 1
    assert ("No-U-Turn" in page.sections["methods"]) == (sample == "posterior")
    assert ("Environmental noise" in page.sections["methods"]) == (sample == "fit-process")
    assert ("process noise" in page.sections["design"]) == (sample == "fit-process")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("{fit} bb=0:1 --out r.html", "Did you mean 'b'"),
        ("{fit} b=1:0 --out r.html", "lower first"),
        ("{fit} --below z=1 --out r.html", "Unknown state"),
        ("{fit} --skip fit --out r.html", "part to skip"),
        ("{fit} --out r.pdf", "ends in .html"),
        ("{fit} --out nowhere/r.html", "does not exist"),
        ("{fit} --out {fit}", "is an input"),
        ("{fit}", "--out report.html"),
        ("{fit} --free r --out r.html", "keeps its own"),
        ("{fit} --sample --out r.html", "already estimated"),
        ("{folder}/sweep.nc --out r.html", "a fit or a posterior"),
        ("{folder}/report.nc b=0:1 --out r.html", "only has its page written"),
        ("{study} --chains 2 --out r.html", "--sample"),
        ("{study} --intervals wide --out r.html", "kind of interval"),
    ],
)
def test_a_slip_is_refused_before_any_work(arguments, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"fit": FIT, "folder": FIT.parent, "study": ROOT / "data" / "aquatron.toml"}
    outcome = cli("report", *(word.format(**files) for word in arguments.split()))
    assert outcome.code == 2
    assert message in outcome.err
    assert not list(tmp_path.iterdir())
