"""Summaries, plots and the table packages."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import manyiv_sm as miv
from manyiv_sm.report import plots
from manyiv_sm.simulation import Design

from designs import ONE, TWO, mixed


def words(printed):
    return " ".join(str(printed).split())


def test_a_summary_fits_one_screen(frame):
    res = miv.liml(f"{ONE} + C(firm) + C(year)", frame).fit()
    lines = str(res.summary()).splitlines()
    assert len(lines) <= 35 and max(map(len, lines)) <= 80
    rows = [row[0] for row in res.summary().tables[1].data]
    assert rows == ["", "x", "Intercept", "C(region)[T.north]", "C(region)[T.west]", "w"]
    for text in (
        "C(firm) 29 coefficients",
        "First-stage F, x",
        "Overidentification (many)",
        "95% CLR set, x",
    ):
        assert text in words(res.summary())
    assert len(res.summary(full=True).tables[1]) == len(res.params) + 1
    assert res.summary2(full=True).tables[1]["Coef."].sort_index().equals(res.params.sort_index())
    arrays = miv.LIML(res.model.endog, res.model.exog, res.model.instrument).fit()
    assert len(str(arrays.summary()).splitlines()) <= 35


def test_names_and_level_can_be_chosen(toy):
    res = miv.tsls("y ~ [x ~ z]", toy).fit()
    text = words(res.summary("wage", ["one", "school"], "Mine", alpha=0.1))
    assert re.match(r"Mine .*wage.*\[0.05 0.95\].*school 2.0000.*90% CLR", text)
    assert res.model.exog_names == ["Intercept", "x"]


def fitted(fit, k, concentration, rho=0.7, **options):
    design = Design(2000, k, concentration, rho)
    return fit(design.formula, design.sample()).fit(**options)


def test_notes_speak_up_only_where_the_data_do():
    assert "bias toward OLS can reach" in words(fitted(miv.tsls, 60, 200).summary())
    assert not fitted(miv.tsls, 3, 2000).notes
    small_f = fitted(miv.liml, 60, 200)
    assert small_f.first_stage.table.loc["x", "F"] < 6 and len(small_f.summary().report.notes) == 1
    assert 'results.get_robustcov_results("many")' in words(
        fitted(miv.liml, 200, 100, 0.2, cov_type="nonrobust").summary()
    )
    for fit, cov_type in ((miv.liml, None), (miv.tsls, "HC1"), (miv.ujive, None)):
        noise = fitted(fit, 30, 0, cov_type=cov_type)
        assert "instruments are weak" in words(noise.summary())
        assert (
            noise.first_stage.table.loc["x", ["F", "effective_F", "conditional_F"]]
            .between(0.4, 1.8)
            .all()
        )
    assert "Jackknife F" in words(noise.summary()) and "jackknife AR set" in words(noise.summary())


@pytest.mark.parametrize("cov_type", ["many", "HC1"])
def test_one_shared_signal_identifies_neither(frame, cov_type):
    rng = np.random.default_rng(0)
    shared = frame.assign(x=frame.z1 + rng.normal(size=240), x2=frame.z1 + rng.normal(size=240))
    res = miv.liml(TWO, shared).fit(cov_type)
    assert (res.first_stage.table["F"] > 20).all() and (
        res.first_stage.table["conditional_F"] < 3
    ).all()
    assert "not jointly identified" in words(res.summary())
    assert "not jointly identified" not in words(miv.liml(TWO, frame).fit(cov_type).summary())


NAMES = ["a b é", "<b>bold</b>", "under_score 5%", r"$x^2$ \input{f} & ~#", "=1+1"]


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_names_stay_text(frame, method):
    data = frame.rename(columns=dict(zip(["y", "x", "w", "z2", "z3"], NAMES, strict=True))).assign(
        one=1
    )
    y, x, *controls = NAMES
    quoted = miv.liml(
        f"Q({y!r}) ~ [Q({x!r}) ~ z1] + " + " + ".join(f"Q({name!r})" for name in controls), data
    ).fit()
    res = miv.LIML(data[y], data[["one", x, *controls]], data[["one", "z1", *controls]]).fit()
    assert np.allclose(quoted.params.iloc[-1], res.params[x])
    for fit in (quoted, res):
        summary = getattr(fit, method)()
        pages = (
            summary.as_html(),
            *(each._repr_html_() for each in (fit, fit.first_stage, fit.ar_test(), fit.conf_set())),
        )
        assert all("<b>" not in page and "&lt;b&gt;bold" in page for page in pages)
        latex = summary.as_latex()
        assert r"under\_score 5\%" in latex and r"\textless{}b\textgreater{}" in latex
        assert r"\input" not in latex and not re.search(r"(?<!\\)[$%#_]|[~^]", latex)
    cells = [cell for row in csv.reader(io.StringIO(res.summary().as_csv())) for cell in row]
    assert "'=1+1" in cells and "under_score 5%" in cells
    assert not any(cell.startswith("=") for cell in cells) and any(
        cell.startswith("-0.") for cell in cells
    )
    assert "<b>" not in res.summary().tables[1].as_html()


def test_printed_forms(frame):
    res = miv.liml(ONE, frame).fit()
    assert re.match(
        r"Anderson-Rubin test H0: x = 0 statistic = [\d.]+, p-value = .* against F\(8, 228\)",
        words(res.ar_test()),
    )
    assert re.match(
        r"95% confidence set for x: \[[-\d.]+, [\d.]+\] from the conditional", words(res.conf_set())
    )
    assert "concentration" in str(res.first_stage) and repr(res.dropped) == "Dropped: nothing"


def test_plots_draw_the_numbers(frame, ax):
    res = miv.liml(ONE, frame).fit()
    assert res.plot_pvalues(["wald", "clr"], values=[0.1, 0.5], ax=ax) is ax
    assert ax.lines[0].get_ydata()[0] == pytest.approx(res.t_test("x = 0.1").pvalue)
    assert ax.lines[1].get_ydata()[1] == res.clr_test(0.5).pvalue
    ax.clear()
    assert res.plot_compare(ax=ax) is ax
    assert list(ax.lines[0].get_xdata()) == list(res.compare()["estimate"])
    assert len(miv.ujive(ONE, frame).fit().plot_pvalues().lines) == 3


@pytest.fixture
def columns(frame):
    return [
        smf.ols("y ~ x + w", frame).fit(),
        miv.tsls(ONE, frame).fit(),
        miv.liml(ONE, frame).fit(),
    ]


def first_stage_f(res):
    return f"{res.first_stage.table['F'].min():.1f}" if hasattr(res, "first_stage") else ""


def assert_shows(text, columns):
    assert all(
        f"{res.params['x']:.3f}" in text and f"{res.bse['x']:.3f}" in text for res in columns
    )
    assert text.count(first_stage_f(columns[1])) >= 2 and "Instruments" in text


def test_summary_col(columns):
    info = {"Instruments": lambda res: str(getattr(res, "n_instruments", "")), "F": first_stage_f}
    assert_shows(str(summary_col(columns, float_format="%.3f", info_dict=info)), columns)


def test_stargazer(columns):
    table = pytest.importorskip("stargazer.stargazer").Stargazer(columns)
    table.add_line("Instruments", [getattr(res, "n_instruments", "") for res in columns])
    table.add_line("F", list(map(first_stage_f, columns)))
    assert_shows(table.render_html(), columns)
    assert_shows(table.render_latex(), columns)


def test_maketables(columns):
    extra = {
        "Instruments": [getattr(res, "n_instruments", "") for res in columns],
        "F": list(map(first_stage_f, columns)),
    }
    table = pytest.importorskip("maketables").ETable(columns, custom_model_stats=extra)
    assert_shows(table.df.to_string(), columns)


def test_two_sample_results_join_a_table(frame, columns):
    res = miv.TwoSampleLVR.from_formula(ONE, frame, mixed(200, 1)).fit()
    assert f"{res.params['x']:.4f}" in str(summary_col([*columns, res]))
    assert isinstance(res.summary2().tables[1], pd.DataFrame)


def test_a_table_has_one_number_of_decimals(frame):
    data = frame.assign(small=frame.w * 30, tiny=frame.z3 * 1e9, huge=frame.z2 * 1e-9)
    rows = miv.liml("y ~ [x ~ z1] + small + tiny + huge", data).fit().summary().tables[1].data[1:]
    cells = {name: [row[0], row[1], *row[-2:]] for name, *row in rows}
    plain = cells["x"] + cells["Intercept"] + cells["small"]
    assert {len(cell.split(".")[1]) for cell in plain} == {5}
    assert all("e-" in cell for cell in cells["tiny"])
    assert all("e+" in cell for cell in cells["huge"])


def test_exports_pad_their_cells_and_set_calls_as_code():
    summary = fitted(miv.tsls, 3, 2).summary()
    page = summary.as_html()
    assert page.count("padding:") == len(re.findall("<t[dh] ", page))
    assert "<code>results.conf_set()</code>" in page and "`" not in page
    assert r"\texttt{results.conf\_set()}" in summary.as_latex()


def test_the_pvalues_span_the_set(ax):
    for seed in range(12):
        design = Design(200, 4, 5, 0.5)
        results = miv.liml(design.formula, design.sample(seed=seed)).fit()
        ends, wald = np.ravel(results.conf_set().intervals), results.conf_int().loc["x"]
        ends = ends[np.isfinite(ends)]
        ax.clear()
        values = results.plot_pvalues("wald", ax=ax).lines[0].get_xdata()
        assert all(values[0] < end < values[-1] for end in ends)
        dwarfs = len(ends) > 1 and np.ptp(wald) > 5 * np.ptp(ends)
        assert np.ptp(values) < 2 * np.ptp(ends) if dwarfs else values[0] < wald[0]


def test_a_wild_interval_is_cut_and_zero_stays_in_view(frame, ax):
    table = pd.DataFrame({"estimate": [5, 6, 400], "lower": [4, 5, -900], "upper": [6, 7, 1700]})
    plots.estimates(table.assign(param="x"), "x", 0.05, ax)
    assert -1 < ax.get_xlim()[0] < 0 and 7 < ax.get_xlim()[1] < 8
    assert [line.get_marker() for line in ax.lines[:3]] == ["o", "<", ">"]
    assert list(ax.lines[-1].get_xdata()) == [0, 0]
    ax.clear()
    miv.liml(ONE, frame).fit().plot_compare(ax=ax, jackknife=True)
    assert ax.get_yticklabels()[-1].get_text() == "JIVE"
