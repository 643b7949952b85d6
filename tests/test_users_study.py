import sys

import pytest
from helpers import ROOT, run, table

import dharq_env as dh


@pytest.mark.slow
def test_the_study_of_how_many_users_fit(tmp_path):
    run(sys.executable, ROOT / "experiments/users.py", "--out", tmp_path, "--most-users", 2)
    # Two users in fixed slots are two links with half the period.
    alone = dh.required_snr(dh.Harq, dh.Link(period=8), per=1e-5)
    assert table(tmp_path / "users.csv")[1]["harq"] == pytest.approx(alone, abs=0.01)
    assert (tmp_path / "users.png").exists()
