from types import SimpleNamespace

import pytest

from dharq_env.support import progress


@pytest.mark.parametrize(
    ("shown", "lines"), [(True, ["work: 31% done after 31 s", "work: 63% done after 63 s"]), (False, [])]
)
def test_a_pipe_gets_a_line_each_time_the_wait_doubles(monkeypatch, capsys, shown, lines):
    monkeypatch.setattr(progress, "time", clock := SimpleNamespace(monotonic=lambda: 0))
    with progress.progress_bar("work", shown) as report:
        for second in range(100):
            clock.monotonic = lambda second=second: second
            report(second / 100)
    assert capsys.readouterr().err.splitlines() == lines
