"""What a benchmark returns."""

from dataclasses import dataclass

import numpy as np

from dharq_env.studies.compare import Row
from dharq_env.studies.policy_names import PLANNER
from dharq_env.studies.sweeps.summary import median_interval, warnings_of
from dharq_env.support.text import aligned


@dataclass(frozen=True)
class Benchmark:
    version: int
    """Of the list of tasks. Quote it with any figure."""
    rows: list[Row]
    """One for each task, agent and seed. A failed one has an `error`."""

    @property
    def failed(self) -> list[Row]:
        return [row for row in self.rows if "error" in row]

    @property
    def summary(self) -> list[Row]:
        """One row for each task and agent, with medians and intervals across the seeds that finished."""
        groups: dict[tuple[str, str], list[Row]] = {}
        for row in self.rows:
            groups.setdefault((row["task"], row["agent"]), []).append(row)
        return [
            {"task": task, "agent": agent} | _across_seeds(rows) for (task, agent), rows in groups.items()
        ]

    def __str__(self) -> str:
        summary = self.summary
        titles = ["task", "agent", "gap", "gap interval", "score", "best", "PER", "steps", "seconds", "seeds"]
        notes = [
            f"Task list {self.version}. Figures are medians across seeds. The gap is the score still missing "
            "to the optimum."
        ]
        if any(row.get("gap_to") == PLANNER for row in summary):
            notes.append("* To the planner, which is the best policy known and no proven limit.")
        return "\n".join([aligned([titles, *map(_cells, summary)], left=2), *notes])


def _across_seeds(rows: list[Row]) -> Row:
    done = [row for row in rows if "error" not in row]
    figures: Row = {"seeds": len(done), "failed": len(rows) - len(done)}
    if not done:
        return figures
    for key in ("gap", "score", "per", "energy", "best_score", "steps", "seconds"):
        values = [row[key] for row in done]
        figures[key] = None if None in values else float(np.median(values))
        if key in ("gap", "score", "per"):  # A simulation's own doubt widens the interval across seeds.
            lows, highs = zip(*(row.get(f"{key}_interval", [row[key]] * 2) for row in done), strict=True)
            figures[f"{key}_interval"] = median_interval(lows)[0], median_interval(highs)[1]
    return figures | {"gap_to": done[0]["gap_to"]} | warnings_of(done)


def _cells(row: Row) -> list[str]:
    names = [row["task"] + "*" * (row.get("gap_to") == PLANNER), repr(row["agent"])[1:-1]]
    seeds = f"{row['seeds']} of {row['seeds'] + row['failed']}" if row["failed"] else str(row["seeds"])
    if not row["seeds"]:
        return [*names, "failed", *"-" * 6, seeds]
    gaps = [_number(row["gap"]), " to ".join(map(_number, row["gap_interval"]))]
    scores = [_number(row["score"]), _number(row["best_score"]), f"{row['per']:.2e}"]
    steps = "-" if row["steps"] is None else f"{row['steps']:,.0f}"
    return [*names, *gaps, *scores, steps, f"{row['seconds']:.1f}", seeds]


def _number(value: float) -> str:
    return f"{round(value, 4) + 0.0:.4f}" if abs(value) < 100 else f"{value:.2e}"
