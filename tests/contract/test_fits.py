"""What every regression model's fit promises, besides the invariance of its outputs."""

import copy
import io
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import assert_close, gradient

import coxformula as cf
from contract.cases import CASES
from contract.grid import usual_analysis
from contract.invariances import split_rows
from contract.outputs import OUTPUTS

pytestmark = pytest.mark.filterwarnings("ignore:With only [0-9]+ clusters")


def models(family=""):
    """Run a test on the name of each model that does not waive a family of promises."""
    names = []
    for name, case in CASES.items():
        if case.is_model and case.transition is None and not case.waives(family):
            names.append(name)
    return pytest.mark.parametrize("name", names)


def numbers(results):
    return np.r_[results.params, results.bse, results.llf]


def curves(results, setup):
    output = OUTPUTS["states"]
    if not output.is_offered_by(results, setup):
        output = OUTPUTS["curves"]
    return output.of(results, setup)[["estimate", "se"]].to_numpy()


@models("unlinked-cuts")
def test_split_rows_without_id(name):
    analysis = usual_analysis(name)
    results = split_rows(analysis.setup).fit()
    assert_close(numbers(results), numbers(analysis.results), analysis.setup.case.rtol)


@models()
@pytest.mark.filterwarnings("ignore:'cause' is blank in 1 row")
def test_missing_rows(name):
    setup = usual_analysis(name).setup
    columns = ["entry", "time", setup.case.event, "arm", "x"]
    columns += [word for word in ("g", "off", "id") if re.search(rf"\b{word}\b", setup.formula())]
    incomplete = setup.data.astype(object)
    for row, column in enumerate(columns):
        incomplete.loc[row, column] = None

    results = replace(setup, data=incomplete).fit()
    expected = replace(setup, data=setup.data[len(columns) :]).fit()
    assert_close(numbers(results), numbers(expected), setup.case.rtol)


@models("derivatives")
def test_derivatives_against_differences(name):
    results = usual_analysis(name).results
    model = results.model
    params = results.params.to_numpy() + 0.01
    assert_close(model.score(params), gradient(model.loglike, params, 2e-5), rtol=1e-6)
    assert_close(model.hessian(params), gradient(model.score, params, 2e-5), rtol=1e-6)


@models()
def test_a_subset_test_is_a_refit(name):
    setup = usual_analysis(name).setup
    full = setup.model().fit(cov_type="nonrobust")
    part = setup.with_covariates("x").model().fit(cov_type="nonrobust")
    test = full.lr_test("arm")
    assert test.df == len(full.params) - len(part.params)
    assert_close(test.statistic, 2 * (full.llf - part.llf), 10 * setup.case.rtol)
    assert_close(full.compare_lr_test(part)[0], test.statistic, 10 * setup.case.rtol)


@models()
@pytest.mark.filterwarnings("ignore:These standard errors are approximate")
def test_save_and_load(name):
    setup = usual_analysis(name).setup
    results = setup.fit()
    text = results.summary().as_text()
    expected = curves(results, setup)
    for remove_data in (False, True):
        file = io.BytesIO()
        results.save(file, remove_data=remove_data)
        compared = slice(0, 1) if remove_data else slice(None)
        for loaded in (results, pickle.loads(file.getvalue()), copy.deepcopy(results)):
            assert loaded.summary().as_text() == text
            assert_close(curves(loaded, setup)[:, compared], expected[:, compared], 1e-10)
            if remove_data:
                with pytest.raises(ValueError, match=r"remove_data\(\) dropped them"):
                    loaded.lr_test("arm")


@models()
def test_names_stay_text(name):
    setup = usual_analysis(name).setup
    arm = pd.Categorical(setup.data.arm).rename_categories(["a", "<b>", "$x_1$"])
    data = setup.data.assign(arm=arm).rename(columns={"x": "=1+1"})
    results = replace(setup, data=data, covariates="arm + `=1+1`").fit()
    for table in (results.summary(), cf.summary_col([results])):
        assert "<b>" not in table.as_html() and "&lt;b&gt;" in table.as_html()
        assert r"\$x\_1\$" in table.as_latex()
        assert "'=1+1" in table.as_csv()
