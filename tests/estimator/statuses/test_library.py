"""A sample of the generated libraries."""

from functools import cache

import pytest

from status_library import Judge, Library
from topology import RIGHT, suspect_successes

library_of = cache(lambda breaker_meters=False: Library("case_ieee30", 100, breaker_meters))


def verdicts(library, case, findings):
    return {outcome.verdict for outcome in Judge(library, case).outcomes(findings)}


@pytest.mark.parametrize("number", range(10))
def test_the_default_names_the_breaker_without_meters_on_it(tmp_path, number):
    library = library_of()
    case = library.case(number)
    (outcome,) = Judge(library, case).outcomes(library.play(case, tmp_path).findings)
    assert outcome.verdict in RIGHT
    assert outcome.is_prompt is not False


@pytest.mark.parametrize("number", [0, 2, 4, 7])
@pytest.mark.parametrize("trouble", [{"errors": 2}, {"gross": True}], ids=["two errors", "gross error"])
def test_further_trouble_does_not_hide_it(tmp_path, number, trouble):
    library = library_of()
    case = library.case(number, **trouble)
    assert verdicts(library, case, library.play(case, tmp_path).findings) <= set(RIGHT)


@pytest.mark.parametrize("number", [1, 5])
def test_twin_estimate_names_it_too(tmp_path, number):
    library = library_of()
    case = library.case(number)
    assert verdicts(library, case, library.estimate(library.play(case, tmp_path).history, tmp_path)) <= set(RIGHT)


@pytest.mark.slow
def test_the_judge_fails_a_run_that_names_nothing_or_another_breaker(tmp_path):
    library = library_of()
    case, other = library.case(4), library.case(5)
    assert verdicts(library, case, library.play(case, tmp_path, {"estimator.topology": False}).findings) == {"missed"}
    assert verdicts(library, case, library.play(other, tmp_path).findings) <= {"wrong", "missed"}


def test_five_suspect_buses_hold_the_right_one_as_published():
    assert suspect_successes(library_of(), 10)["WLS", 5, "D"] == 10
