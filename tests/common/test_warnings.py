"""Warnings reach the user, whatever other threads do."""

import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import ROOT, cox, formula_with

import coxformula as cf
from coxformula.common.messages import holding_warnings, warn
from coxformula.exceptions import DataWarning, FormulaWarning


def test_the_source_never_touches_the_warning_filters():
    pattern = re.compile(r"warnings\.(catch_warnings|simplefilter|filterwarnings|resetwarnings)\(")
    sources = (ROOT / "coxformula").rglob("*.py")
    assert [path.name for path in sources if pattern.search(path.read_text())] == []


def test_one_thread_holds_only_its_own_warnings():
    with holding_warnings() as held, pytest.warns(DataWarning, match="from the other thread"):
        warn("from this thread", DataWarning)
        other = threading.Thread(target=warn, args=("from the other thread", DataWarning))
        other.start()
        other.join()
    assert held == [("from this thread", DataWarning)]


def test_warnings_survive_bootstraps_and_comparisons_in_threads(frame):
    def work(seed):
        cox(formula_with("x"), frame, cov_type="bootstrap", cov_kwds={"reps": 10 + 10 * seed})
        cf.compare_distributions(formula_with("x"), frame, ["weibull", "lognormal"])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert ("ignore", None, Warning, None, 0) not in warnings.filters
    with pytest.raises(FormulaWarning):  # the suite's own filter, which is still in force
        cox(formula_with("x + x:log(time)"), frame)
