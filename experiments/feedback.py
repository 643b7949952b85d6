"""What delayed feedback costs each scheme, and how false ACKs drive the optimum from SEND to BLIND."""

import argparse
from pathlib import Path

import numpy as np

import dharq_env as dh
from dharq_env.envs.presets import preset
from dharq_env.studies.plots.style import label, legend, panels, save, style
from dharq_env.support.files import csv_text

DELAYS = range(4)
FALSE_ACKS = np.logspace(-4, 0, 17)
POLICIES = {"d-harq": dh.DHarq, "stop-and-wait": dh.StopAndWait, "optimal": dh.optimal_policy}
STYLES = {name: style(name) for name in POLICIES} | {"d-harq": style("d-harq", label="D-HARQ (proactive)")}


def rows_for(env_id, setting, values, names):
    for value in values:
        link = dh.Link(**preset(env_id) | {setting: value})
        for name in names:
            metrics, states = dh.evaluate(POLICIES[name], link), dh.policy_table(POLICIES[name], link)
            blind = sum(state.share for state in states if "BLIND" in next(iter(state.actions)))
            results = {key: getattr(metrics, key) for key in ("per", "energy", "score")}
            yield {
                setting: value,
                "policy": name,
                **results,
                "blind": blind * link.period / metrics.transmissions,
            }


def draw(panel, rows, x, y):
    for name in dict.fromkeys(row["policy"] for row in rows):
        panel.plot(
            *zip(*((row[x], row[y]) for row in rows if row["policy"] == name), strict=True), **STYLES[name]
        )
    label(panel, x, y)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/feedback"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    late = list(rows_for("DHARQ-LateFeedback-v0", "feedback_delay", DELAYS, POLICIES))
    noisy = list(
        rows_for("DHARQ-NoisyFeedback-v0", "nack_as_ack", FALSE_ACKS.tolist(), ["d-harq", "optimal"])
    )

    figure, (late_per, late_energy, noisy_per, noisy_blind) = panels(4, columns=2)
    for panel, y in ((late_per, "per"), (late_energy, "energy")):
        draw(panel, late, "feedback_delay", y)
        panel.set(title="DHARQ-LateFeedback-v0", xticks=DELAYS)
    for panel, y in ((noisy_per, "per"), (noisy_blind, "blind")):
        draw(panel, noisy, "nack_as_ack", y)
        panel.set(title="DHARQ-NoisyFeedback-v0", xscale="log")
    noisy_blind.set(ylabel="Share of transmissions sent BLIND")
    legend(figure)
    save(figure, out / "feedback.png")
    (out / "late.csv").write_text(csv_text(late))
    (out / "noisy.csv").write_text(csv_text(noisy))


if __name__ == "__main__":
    main()
