import pytest
from matplotlib.text import Text

from dharq_env.studies.plots import results, style
from dharq_env.studies.sweeps.folder import Sweep

METRICS = {"method": "exact", "transmissions": 1, "energy": 1, "goodput": 1, "throughput": 1, "score": 0}
NOT_MATH = [r"a$\nope{$.csv", "$x^$"]


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Plots a sweep, and gives its figure."""
    figures = []
    monkeypatch.setattr(
        results, "save", lambda figure, path: figures.append(figure) or style.save(figure, path)
    )

    def draw(axes, rows):
        rows = [
            {"snr_db": 5, "policy": "harq", "per": 0.1**index} | METRICS | row
            for index, row in enumerate(rows)
        ]
        results.plot_sweep(Sweep(axes, rows), tmp_path / "plot.png")
        return figures[-1]

    return draw


def test_a_users_text_stays_text(drawn):
    rows = [{"code": code, "fading": title, "policy": "_$y_$"} for code in NOT_MATH for title in NOT_MATH]
    texts = drawn(["code", "fading"], rows).findobj(Text)
    plain = {text.get_text() for text in texts if not text.get_parse_math()}
    assert {*NOT_MATH, "_$y_$", "fading=$x^$"} <= plain
    assert not any("mathdefault" in text for text in plain)


def test_each_policy_has_its_own_marker():
    names = ["fixed-tx", "harq", "d-harq", "optimal", "ppo", "mine", "yours"]
    assert len({look["marker"] for look in style.styles(names).values()}) == len(names)


def test_lists_on_an_axis_do_not_overlap(drawn):
    [panel] = drawn(["user_gains_db"], [{"user_gains_db": [-4.0] * n} for n in range(1, 6)]).axes
    labels = panel.get_xticklabels()
    assert (labels[1].get_text(), {label.get_rotation() for label in labels}) == ("[-4, -4]", {30})
