"""What a benchmark returns."""

from dataclasses import dataclass

import numpy as np

from dharq_env.studies.benchmark.tasks import BASIC
from dharq_env.studies.compare import Row
from dharq_env.studies.policy_names import PLANNER
from dharq_env.studies.sweeps.summary import grouped, median_interval, warnings_of
from dharq_env.support.text import aligned


@dataclass(frozen=True)
class Benchmark:
    """The results of `benchmark`. It prints as a table.

    Attributes:
        version: The version of the suite. Quote it with any result.
        rows: One dict for each task, agent and seed. That of a failed run has an `error`.
        suite: "basic" or "hard".
    """

    version: int
    rows: list[Row]
    suite: str = BASIC

    @property
    def failed(self) -> list[Row]:
        """The rows of the runs that failed."""
        return [row for row in self.rows if "error" in row]

    @property
    def summary(self) -> list[Row]:
        """One row for each task and agent, with medians and intervals across the seeds that finished."""
        return [_across_seeds(rows) for rows in grouped(self.rows, ("task", "agent"))]

    @property
    def overall(self) -> list[Row]:
        """One row for each agent that ran four tasks or more, and never failed.

        Its `gap` is the interquartile mean of the tasks' median gaps: their mean without the best and the
        worst quarter, so that one wild task cannot dominate. `gap_interval` is the same mean of the ends of
        their intervals. What that mean leaves out is beside it: `worst_task` has the largest median gap,
        which is `worst_gap`.
        """
        return [
            _across_tasks(rows)
            for rows in grouped(self.summary, ["agent"])
            if len(rows) >= 4 and not any(row["failed"] for row in rows)
        ]

    def __str__(self) -> str:
        summary = self.summary
        titles = ["task", "agent", "gap", "gap interval", "score", "best", "PER", "steps", "seconds", "seeds"]
        lines = [
            aligned([titles, *map(_cells, summary)], left=2),
            f"The {self.suite} suite, version {self.version}. Values are medians across seeds. The gap is "
            "the score still missing to the optimum.",
        ]
        if any(row.get("gap_to") == PLANNER for row in summary):
            lines.append("* To the planner, which is the best policy known and no proven limit.")
        if overall := self.overall:
            titles = ["agent", "overall gap", "its interval", "tasks", "worst task", "its gap"]
            lines += ["", aligned([titles, *map(_overall_cells, overall)], left=1)]
            lines.append("The overall gap is the mean across tasks, without the best and the worst quarter.")
        return "\n".join(lines)


def _across_seeds(rows: list[Row]) -> Row:
    done = [row for row in rows if "error" not in row]
    names = {"task": rows[0]["task"], "agent": rows[0]["agent"]}
    medians: Row = names | {"seeds": len(done), "failed": len(rows) - len(done)}
    if not done:
        return medians
    for key in ("gap", "score", "per", "energy", "best_score", "steps", "seconds"):
        values = [row[key] for row in done]
        medians[key] = None if None in values else float(np.median(values))
        if key in ("gap", "score", "per"):  # A simulation's own interval widens that across seeds.
            lows, highs = zip(*(row.get(f"{key}_interval", [row[key]] * 2) for row in done), strict=True)
            medians[f"{key}_interval"] = median_interval(lows)[0], median_interval(highs)[1]
    return medians | {"gap_to": done[0]["gap_to"]} | _caveat_of(done) | warnings_of(done)


def _across_tasks(rows: list[Row]) -> Row:
    ordered, quarter = np.sort([[row["gap"], *row["gap_interval"]] for row in rows], axis=0), len(rows) // 4
    gap, low, high = ordered[quarter:-quarter].mean(axis=0).tolist()
    worst = max(rows, key=lambda row: row["gap"])
    means = {"agent": worst["agent"], "tasks": len(rows), "gap": gap, "gap_interval": (low, high)}
    return means | _caveat_of(rows) | {"worst_task": worst["task"], "worst_gap": worst["gap"]}


def _caveat_of(rows: list[Row]) -> Row:
    return next(({"caveat": row["caveat"]} for row in rows if row.get("caveat")), {})


def _agent_cell(row: Row) -> str:
    return repr(row["agent"])[1:-1] + (f" ({row['caveat']})" if "caveat" in row else "")


def _cells(row: Row) -> list[str]:
    names = [row["task"] + "*" * (row.get("gap_to") == PLANNER), _agent_cell(row)]
    seeds = f"{row['seeds']} of {row['seeds'] + row['failed']}" if row["failed"] else str(row["seeds"])
    if not row["seeds"]:
        return [*names, "failed", *"-" * 6, seeds]
    scores = [_number(row["score"]), _number(row["best_score"]), f"{row['per']:.2e}"]
    steps = "-" if row["steps"] is None else f"{row['steps']:,.0f}"
    return [*names, *_gap_cells(row), *scores, steps, f"{row['seconds']:.1f}", seeds]


def _overall_cells(row: Row) -> list[str]:
    worst = [row["worst_task"], _number(row["worst_gap"])]
    return [_agent_cell(row), *_gap_cells(row), str(row["tasks"]), *worst]


def _gap_cells(row: Row) -> list[str]:
    return [_number(row["gap"]), " to ".join(map(_number, row["gap_interval"]))]


def _number(value: float) -> str:
    return f"{round(value, 4) + 0.0:.4f}" if abs(value) < 1e4 else f"{value:.2e}"
