"""A new estimator or covariance is one class and one entry in its table."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv
from manyiv_sm.linalg.meat import Dependence
from manyiv_sm.one_sample.covariances import table
from manyiv_sm.one_sample.covariances.kinds import Sandwich
from manyiv_sm.one_sample.methods.kclass import KClassEstimator
from manyiv_sm.one_sample.model import UntunedModel
from manyiv_sm.saving.records import record

from dense import Dense
from designs import ONE


@record("toy-estimator")
class Halfway(KClassEstimator):
    name = "Halfway"

    def shift(self, reduction):
        return float(reduction.smallest_root) / 2


@record("toy-model", "problem")
class Toy(UntunedModel):
    _estimator = Halfway


class Inflated(Dependence):
    def __init__(self, factor):
        super().__init__(corrected=False)
        self.factor = factor

    def variance(self, *arguments):
        return self.factor * super().variance(*arguments)


@record("toy-covariance", "options")
class DesignEffect(Sandwich):
    name = "design-effect"
    keywords = ("factor",)
    description = "Standard errors allow for a design effect."

    @property
    def dependence(self):
        return Inflated(self.options["factor"])


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(table, "COVARIANCES", [*table.COVARIANCES, DesignEffect])


def test_both_get_a_fit_a_summary_tests_and_saving(frame, tmp_path):
    model = Toy.from_formula(ONE, frame)
    results, dense = model.fit("design-effect", {"factor": 4}), Dense(model)
    assert_allclose(results.params, dense.kclass(1 + dense.nu / 2))
    assert_allclose(results.cov_params(), dense.sandwich(1 + dense.nu / 2, 4 * np.eye(dense.n)))
    assert results.ar_test().statistic == pytest.approx(model.fit("HC0").ar_test().statistic / 4)
    assert results.compare().index[-1] == "Halfway"
    text = str(results.summary())
    assert "Halfway Regression Results" in text and "design effect" in text and "AR set" in text
    for remove_data in (False, True):
        results.save(tmp_path / "toy", remove_data)
        loaded = miv.load(tmp_path / "toy")
        assert type(loaded.model) is Toy and str(loaded.summary()) == text


def test_a_new_sandwich_serves_the_estimators_that_admit_its_kind(frame):
    model = miv.liml(ONE, frame)
    assert_allclose(model.fit("design-effect", {"factor": 4}).bse, 2 * model.fit("HC0").bse)
    with pytest.raises(miv.IVError, match="no theory for cov_type='design-effect' with UJIVE"):
        miv.ujive(ONE, frame).fit("design-effect", {"factor": 4})


def test_an_estimator_without_a_record_is_not_saved_as_its_parent(frame):
    class Forgotten(Toy):
        _estimator = type("Unrecorded", (Halfway,), {})

    with pytest.raises(miv.IVError, match="Unrecorded cannot be saved"):
        pickle.dumps(Forgotten.from_formula(ONE, frame).fit())
