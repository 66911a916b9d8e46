"""Each thing that we assume of statsmodels, patsy and formulaic beyond their documentation.

The code that rests on them is in base/, formula/internals.py and
formula/formulaic_*.py. If an upgrade breaks something, a failure here says what changed.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import pytest
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from scipy import sparse
from statsmodels.base import model as sm_model
from statsmodels.tsa.coint_tables import c_sjt

from manyiv_sm.formula import internals


def bare_results():
    data = SimpleNamespace(
        cov_names=["a", "b"], xnames=["a", "b"], ynames="y", wrap_output=lambda obj, how: (how, obj)
    )
    model = sm_model.Model.__new__(sm_model.Model)
    model.data = data
    res = sm_model.LikelihoodModelResults(model, np.array([2.0, 3.0]), use_t=True)
    res.cov_params_default, res.df_resid = np.diag([4.0, 9.0]), 50
    return res


def test_statsmodels_needs_only_names_and_a_default_covariance():
    res = bare_results()
    assert (res.model.endog_names, res.model.exog_names) == ("y", ["a", "b"])
    assert list(res.bse) == [2, 3] and res.t_test("b = 0").tvalue == 1
    assert res.wald_test((np.eye(2), np.zeros(2)), scalar=True).fvalue == 1


def test_statsmodels_prefers_the_inference_degrees_of_freedom():
    res = bare_results()
    res.df_resid_inference = 1
    assert res.pvalues[0] == pytest.approx(0.5) and res.f_test("a = 0").df_denom == 1


def test_statsmodels_wrappers_label_through_the_models_data():
    wrapper = sm_model.LikelihoodResultsWrapper(bare_results())
    assert wrapper.params[0] == "columns" and wrapper._wrap_attrs["resid"] == "rows"
    assert wrapper._wrap_methods == {"cov_params": "cov", "conf_int": "columns"}
    assert isinstance(wrapper._results, sm_model.LikelihoodModelResults)


def test_statsmodels_cointegration_tables():
    assert c_sjt(1, 0) == pytest.approx([2.7055, 3.8415, 6.6349]) and np.isnan(c_sjt(13, 0)).all()


def test_patsy_codes_terms_of_plain_strings():
    used = set()
    assert internals.subterms((), set(), used) == [{}]
    assert internals.subterms(("a", "b"), set(), used) == [{"b": False}, {"a": False, "b": True}]
    assert internals.subterms(("a",), set(), used) == []


def test_patsy_boxes_and_contrasts():
    assert internals.unboxed(patsy.builtins.C([1], patsy.Sum, levels=[1])) == ([1], patsy.Sum, [1])
    assert internals.unboxed([1]) is None and patsy.Treatment("b").reference == "b"
    coded = internals.code_contrast_matrix(False, ["a", "b"], patsy.Sum)
    assert coded.column_suffixes == ["[S.a]"] and coded.matrix.tolist() == [[1], [-1]]


def test_patsy_parse_trees():
    tree = internals.parse_formula("~ (a + b)**2")
    (power,) = tree.args
    assert (power.type, power.args[0].type, power.args[1].token.extra) == ("**", "+", "2")
    assert len(patsy.ModelDesc.from_formula(tree).rhs_termlist) == 4


@pytest.mark.parametrize(
    ("function", "attributes"),
    [
        (patsy.bs, {"_all_knots", "_degree"}),
        (patsy.cr, {"_all_knots", "_constraints", "_cyclic", "_name"}),
    ],
)
def test_patsy_splines_keep_their_state_in_attributes_that_we_save(function, attributes):
    x, fitted, restored = np.arange(9.0), *(internals.stateful_class(function)() for _ in range(2))
    fitted.memorize_chunk(x, df=4)
    fitted.memorize_finish()
    vars(restored).update(vars(fitted))
    assert set(vars(fitted)) == attributes
    assert np.array_equal(restored.transform(x[:2], df=4), function(x, df=4)[:2])


def test_formulaic_specs():
    data, dropped = pd.DataFrame({"a": list("pqpq"), "w": [1, np.nan, 3, 4]}), {0}
    terms = list(Formula("a + I(w)"))[::-1]
    assert [factor.eval_method.value for term in terms for factor in term.factors] == [
        "python",
        "lookup",
        "literal",
    ]
    spec = ModelSpec(formula=SimpleFormula(terms, _ordering="none"), output="sparse")
    design = spec.get_model_matrix(data, context={}, drop_rows=dropped)
    assert dropped == {0, 1} and sparse.issparse(design.__wrapped__)
    assert design.model_spec.term_indices[terms[0]] == [0]
    kind, state = design.model_spec.encoder_state["a"]
    assert kind is Factor.Kind.CATEGORICAL and list(state["categories"]) == ["p", "q"]
    with pytest.warns(DataMismatchWarning):
        design.model_spec.get_model_matrix(data.assign(a="new"))


def test_formulaic_transforms_fill_a_state_once():
    state = {}
    TRANSFORMS["center"](np.array([1.0, 3.0]), _state=state)
    assert list(TRANSFORMS["center"](np.array([5.0]), _state=state)) == [3]
