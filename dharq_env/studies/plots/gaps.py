"""The benchmark's picture."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from dharq_env.studies.benchmark.results import Benchmark
from dharq_env.studies.compare import Row
from dharq_env.studies.plots.style import Style, legend, panels, save, styles
from dharq_env.studies.policy_names import PLANNER

_LINEAR_UP_TO = 0.01
_SCORE_OF_ZERO: Style = {"color": "#999999", "linewidth": 1, "linestyle": (0, (2, 1))}


def plot_gaps(result: Benchmark, path: Path) -> None:
    """A band for each task, and in it each agent's median gap with its interval."""
    summary = result.summary
    tasks = list(dict.fromkeys(row["task"] for row in summary))
    looks = styles(row["agent"] for row in summary)
    figure, [panel] = panels()
    caveats = {row["agent"]: f" ({row['caveat']})" for row in summary if "caveat" in row}
    for agent, look in looks.items():
        look["label"] += caveats.get(agent, "")
        look.update(linestyle="-", markeredgewidth=1.3)
        panel.plot([], [], **look)  # The legend also shows an agent that always failed.
    figure.set_size_inches(8, 1.5 + len(tasks) * max(0.3, 0.12 * len(looks)))
    offsets = dict(zip(looks, np.linspace(-0.5, 0.5, len(looks) + 2)[1:-1].tolist(), strict=True))
    for row in summary:
        _draw(panel, row, tasks.index(row["task"]) + offsets[row["agent"]], looks[row["agent"]])
    planned = {row["task"] for row in summary if row.get("gap_to") == PLANNER}
    for task, best in {row["task"]: row["best_score"] for row in summary if row["seeds"]}.items():
        band = tasks.index(task) + np.array([-0.5, 0.5])
        panel.plot([best, best], band, label="A score of 0: D-HARQ on an ideal link", **_SCORE_OF_ZERO)
    for band in range(0, len(tasks), 2):
        panel.axhspan(band - 0.5, band + 0.5, color="#f3f3f3", linewidth=0, zorder=0)
    panel.axvline(0, color="black", linewidth=0.8, zorder=1)
    panel.set_xscale("symlog", linthresh=_LINEAR_UP_TO, linscale=0.7)
    ends = [end for row in summary if row["seeds"] for end in (*row["gap_interval"], row["best_score"])]
    panel.set_xlim(min([-_LINEAR_UP_TO / 4, *(1.5 * end for end in ends)]), 2 * max([1, *ends]))
    panel.set_yticks(range(len(tasks)), [task + "\n(to the planner)" * (task in planned) for task in tasks])
    panel.grid(False, axis="y")
    panel.set_ylim(len(tasks) - 0.5, -0.5)
    panel.set_xlabel(f"Gap to the optimal score: less is better (logarithmic beyond ±{_LINEAR_UP_TO})")
    panel.set_title(
        f"The {result.suite} suite, version {result.version}: medians across seeds, with intervals",
        fontsize=11,
    )
    legend(figure)
    save(figure, path)


def _draw(panel: Axes, row: Row, height: float, look: Style) -> None:
    if row["seeds"]:
        panel.plot(row["gap_interval"], [height] * 2, color=look["color"], linewidth=look["linewidth"])
        panel.plot([row["gap"]], [height], **look)
    if row["failed"]:
        text, place = f"{row['failed']} failed ", panel.get_yaxis_transform()
        panel.text(1, height, text, transform=place, color=look["color"], fontsize=8, ha="right", va="center")
