"""The HTML report, the notebook's fragment and `Fit.export`."""

import re
from html.parser import HTMLParser

import pandas as pd
import pytest
from fit_cases import CASES, PLAIN, SYSTEM, chain, fitted, fresh, quiet_fit, rows

import pacm
from pacm.estimators.options import METHODS

pytestmark = pytest.mark.filterwarnings("error::pacm.PacmWarning")
COVERED = {options.get("method", "wpacm") for _, _, options in CASES.values()}


class Page(HTMLParser):
    """The tags, attributes, text and table rows of markup, which must be properly nested."""

    def __init__(self, source):
        super().__init__()
        self.source, self.text = source, ""
        self.open, self.tags, self.attributes, self.rows = [], set(), [], []
        self.feed(source)
        assert not self.open

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes
        if tag not in ("meta", "br"):
            self.open.append(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        if "style" not in self.open:
            self.text += data + " "
        if "td" in self.open or "th" in self.open:
            self.rows[-1][-1] += data

    def row(self, *start):
        return next(row for row in self.rows if tuple(row[: len(start)]) == start)


@pytest.fixture
def report(tmp_path):
    def write(fit, **options):
        fit.report(tmp_path / "report.html", **options)
        return Page((tmp_path / "report.html").read_text("utf-8"))

    return write


def shown(value):
    return f"{value:.3f}".replace("-", "−")


def test_the_page_holds_the_fit_s_numbers(report):
    fit = fitted("ml")
    page = report(fit, title="Abilities")
    path = fit.estimates.query("label == 'a'").iloc[0]
    interval = f"[{shown(path.ci_lower)}, {shown(path.ci_upper)}]"
    tests = [*map(shown, (path.est, path.se, path.z)), "<0.001", interval, shown(path.std_all)]
    assert page.row("visual → textual (a)")[1:] == tests
    assert page.row("visual → x1")[1:3] == ["1.000", "fixed"]
    assert page.row("χ²")[1] == "85.306 on 24 df, p < 0.001"
    assert page.row("ab := a*b")[1] == shown(fit.estimates["est"].iloc[-1])
    assert page.row("visual", "0.627")[4] == shown(fit.reliability().loc["visual", "ave"])
    assert page.row("speed", *map(shown, fit.htmt().loc["speed"].iloc[:2]))
    assert page.row("visual", "speed")[3] == shown(fit.estimates["est"].iloc[-1])
    assert page.row("visual", "textual")[3:5] == ["", ""]
    assert page.row("visual =~ x9")[1] == "36.411"
    assert f"x2, x7: {shown(fit.residuals('correlation').loc['x2', 'x7'])}" in page.text
    assert "<title>Abilities</title>" in page.source
    assert "Read with care" not in page.text


@pytest.mark.parametrize("case", ["wpacm groups", "ordered", "plsc bootstrap", "3sls"])
def test_the_page_is_whole_and_self_contained(case, report):
    page = report(fitted(case))
    assert not page.tags & {"script", "link", "img", "iframe"}
    assert not re.search(r"url\(|@import", page.source)
    links = {value for name, value in page.attributes if name in ("href", "src")}
    assert links == {f"#{value}" for name, value in page.attributes if name == "id"}
    assert {"#diagram", "#fit", "#estimates", "#effects", "#diagnostics", "#residuals"} <= links
    assert not re.search(r"Not available|\bnan\b|\bNone\b(?! of)", page.text)


@pytest.mark.parametrize("method", sorted(set(METHODS) - COVERED))
def test_the_other_methods_have_reports(method, report):
    model = "x4 ~ x1 + x7" if method in ("ols", "sur") else "f =~ x1 + x2 + x3 + x4"
    page = report(quiet_fit(model, rows(), method=method))
    assert "Not available" not in page.text
    assert page.row("x1 → x4" if method in ("ols", "sur") else "f → x4")


def test_each_group_has_its_own_numbers(report):
    fit = fitted("ml groups")
    found = [row[1] for row in report(fit).rows if row[0] == "visual → textual"]
    paths = fit.estimates.query("lhs == 'textual' and op == '~'")
    assert found == list(map(shown, paths["est"]))
    assert len(set(found)) == 2


@pytest.mark.parametrize("method", ["pls", "ml"])
def test_names_stay_text(method, report):
    item, construct, group = "<i>{0}&amp;", '<u x="1">', "</table><q>"
    data = rows().rename(columns={"x1": item})
    data["school"] = data["school"].replace("Pasteur", group)
    model = PLAIN.replace("x1", f"`{item}`").replace("visual", f"`{construct}`") + " # </pre><s>"
    fit = quiet_fit(model, data, method=method, group="school")
    fit.warnings.append("<em>doubt</em>")
    for page in (report(fit, title="</title><kbd>"), Page(fit._repr_html_())):
        assert not page.tags & {"i", "u", "q", "s", "em", "kbd"}
        assert page.row(f"{construct} → {item}")
        assert group in page.text
        assert "<em>doubt</em>" in page.text


def test_warnings_come_first_and_include_late_ones(report):
    fit = quiet_fit("x1 ~ x2 + x3; x2 ~ x1 + x4 + x5", rows(), method="3sls")
    text = report(fit).text
    assert text.index("Weak instruments") < text.index("is unstable") < text.index("Parameter")
    stopped = quiet_fit(PLAIN, rows(), method="pls", max_iterations=1)
    assert "Not converged" in report(stopped).text
    assert "Not converged" in stopped._repr_html_()


def test_a_part_that_is_unavailable_says_why(report, monkeypatch):
    def refuse(*arguments, **options):
        raise pacm.DataError("The rows are <gone>.")

    monkeypatch.setattr(pacm.Fit, "htmt", refuse)
    monkeypatch.setattr(pacm.Fit, "estimates", property(refuse))
    page = report(fresh("ml"))
    assert "Not available. The rows are <gone>." in page.text
    assert "No standard errors: The rows are <gone>." in page.text
    assert page.row("Parameter") == ["Parameter", "Estimate", "Standardised"]
    assert page.row("visual", "0.627")


def test_a_saturated_model_has_no_test_and_no_map(report):
    text = report(quiet_fit("f =~ x1 + x2 + x3", rows(), method="ml")).text
    assert "cannot test this model" in text
    assert "reproduces every correlation" in text


def test_a_large_model_gives_a_small_page(report, tmp_path):
    fit = chain(4, 2500)
    brief = fit._repr_html_()
    assert len(brief) < 15_000
    assert "estimates" not in vars(fit)
    page = report(fit)
    assert len(page.source) < 60_000
    assert page.row("f3", "2,500")
    assert "10,000 observed variables, more than 2,000. fit.htmt() gives it" in page.text


def test_of_many_effects_the_largest_are_shown(report):
    page = report(chain(17, 4, method="pls"))
    assert "The largest 40 of 136" in page.text
    assert page.row("f15", "f16")
    assert ["f0", "f16"] not in [row[:2] for row in page.rows]


def test_a_crowded_map_keeps_the_worst_variables(report):
    fit = chain(12, 4, method="pls")
    page = report(fit)
    worst = fit.residuals("correlation").abs().stack().idxmax()
    assert "the 24 of 48 variables that fit worst" in page.text
    assert f"{worst[0]}, {worst[1]}: " in page.text
    assert "The largest 10 among 12 constructs" in page.text


@pytest.mark.parametrize("case", CASES)
def test_the_notebook_fragment_keeps_to_itself(case):
    page = Page(fitted(case)._repr_html_())
    assert not page.tags & {"html", "body", "svg", "script"}
    assert page.row("Regressions")
    sheet = re.search(r"<style>(.*)</style>", page.source, re.DOTALL)[1]
    selectors = [part for rule in re.findall(r"([^{}]+){", sheet) for part in rule.split(",")]
    assert all(selector.strip().startswith(".pacm") for selector in selectors)


def test_csv_holds_the_estimates_or_the_named_table(tmp_path):
    fit, path = fitted("ml"), tmp_path / "table.csv"
    fit.export(path)
    found = pd.read_csv(path)
    assert found["est"].tolist() == pytest.approx(fit.estimates["est"].tolist(), rel=1e-12)
    assert "group" not in found
    fit.export(path, "HTMT")
    pd.testing.assert_frame_equal(pd.read_csv(path, index_col=0), fit.htmt())
    fitted("wpacm groups").export(path)
    assert set(pd.read_csv(path)["group"]) == {"Pasteur", "Grant-White"}


def test_other_formats_hold_what_is_quick_and_available(tmp_path):
    def headings(fit, tables=None):
        fit.export(tmp_path / "tables.md", tables)
        return re.findall(r"^## (.*)", (tmp_path / "tables.md").read_text("utf-8"), re.MULTILINE)

    usual = {"estimates", "measures", "r2", "reliability", "htmt", "effects"}
    assert usual | {"htmt_intervals", "cross_loadings"} <= set(headings(fitted("plsc bootstrap")))
    system = headings(quiet_fit(SYSTEM, rows(), method="2sls"))
    assert "first_stage" in system
    assert not {"reliability", "htmt", "draws", "vcov"} & set(system)
    assert "residual_correlations" not in headings(chain(2, 60))
    assert headings(fitted("ml"), ["vcov", "r2", "vcov"]) == ["vcov", "r2"]


def test_excel_has_a_sheet_for_each_table(tmp_path):
    pytest.importorskip("openpyxl")
    fitted("ml").export(tmp_path / "fit.xlsx")
    sheet = pd.read_excel(tmp_path / "fit.xlsx", sheet_name="measures", index_col=0)
    assert sheet.loc["chisq", "value"] == pytest.approx(85.306, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "tables", "message"),
    [
        ("a.md", ["efects"], "did you mean.*effects"),
        ("a.md", ["first_stage"], "cannot be 'first_stage'"),
        ("a.md", ["draws"], "no resamples"),
        ("a.md", [], "no tables"),
        ("a.csv", ["r2", "htmt"], "holds one table"),
        ("a.doc", None, "End it in"),
    ],
)
def test_a_table_that_cannot_be_written_is_an_error(name, tables, message, tmp_path):
    with pytest.raises(pacm.PacmError, match=message):
        fitted("ml").export(tmp_path / name, tables)
    assert not list(tmp_path.iterdir())
