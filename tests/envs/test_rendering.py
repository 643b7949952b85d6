import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

SEND, BLIND, SKIP_SEND = 1, 2, 3


def played(mode, actions, **settings):
    env = gym.make("DHARQ-v0", render_mode=mode, **settings)
    env.reset(seed=0)
    for action in actions:
        env.step(action)
    return env


def lines(text):
    return {line[:9].strip(): line[9:].split() for line in text.splitlines()[1:-1]}


def test_the_timeline_of_a_link_that_always_decodes():
    text = played("ansi", [SEND, SEND, BLIND, 0, 0], snr_db=60).render()
    assert text.startswith("slot 5   delivered 2   lost 0")
    shown = lines(text)
    assert shown["copy"] == ["S0", ".", "B1", ".", "."]
    assert (shown["feedback"], shown["outcome"], shown["deadline"]) == (["A"], ["o", "o"], ["0|", "1|"])


def test_the_timeline_of_a_link_that_never_decodes():
    shown = lines(played("ansi", [SEND, SEND, SKIP_SEND, SEND, BLIND], snr_db=-30).render())
    assert shown["copy"] == ["S0", "S0", "S1", "S1", "B1"]
    assert (shown["feedback"], shown["outcome"]) == (["N"] * 4, ["X", "X"])


def test_text_scrolls_within_80_columns():
    text = played("ansi", [SEND] * 500, power_levels_db=(0, -10)).render()
    assert text.startswith("slot 500")
    assert max(map(len, text.splitlines())) <= 80


def test_frames_keep_their_size():
    first, later = (played("rgb_array", [SEND] * slots).render() for slots in (0, 100))
    assert (first.shape, first.dtype) == (later.shape, np.uint8)
    assert first.shape[2] == 3
    assert not np.array_equal(first, later)


def test_the_human_mode_prints_each_step(capsys):
    played("human", [SEND] * 3)
    assert capsys.readouterr().out.endswith(played("ansi", [SEND] * 3).render() + "\n")


def test_an_unknown_mode_is_refused():
    with (
        pytest.warns(UserWarning, match="render_mode"),
        pytest.raises(ValueError, match="render_mode='film'"),
    ):
        gym.make("DHARQ-v0", render_mode="film")


def test_watch_shows_two_policies_on_the_same_fading(dharq):
    first, second = dharq("watch --snr-db 2 --slots 50").out.strip().split("\n\n")
    assert (first[:15], second[:16]) == ("d-harq: slot 50", "optimal: slot 50")
    assert lines(first)["SNR"] == lines(second)["SNR"]
    assert lines(first)["copy"] != lines(second)["copy"]


def test_watch_writes_a_gif(dharq, tmp_path):
    assert dharq("watch --policy harq fixed-tx --slots 12 --gif films/two.gif").status == 0
    assert Image.open(tmp_path / "films" / "two.gif").n_frames == 12


@pytest.mark.slow
def test_watch_falls_back_where_the_optimum_has_too_many_states(dharq):
    printed = dharq("watch --period 6 --max-credit 4 --power-levels-db 0,3 --ack-as-nack 0.1 --slots 3")
    assert ("memoryless-optimal: slot 3" in printed.out, "past the limit" in printed.err) == (True, True)
