import pytest
from reference import CYBERSECURITY, QUADRATIC, arguments, errors

import mfgflow


@pytest.mark.parametrize(
    "case", [*QUADRATIC.values(), *CYBERSECURITY.values()], ids=lambda c: c["name"]
)
def test_reference_equilibria(case):
    results = mfgflow.solve(*arguments(case), times=case["t"])
    # The cybersecurity reference is itself good to 4e-6 only.
    assert max(errors(results, case)) < (1e-6 if case["name"] in QUADRATIC else 5e-6)
    assert 0 <= results.exploitability < 1e-10
