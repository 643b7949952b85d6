"""How many users of equal gain fit into a period of 16 slots at a PER of 1e-5, under each scheme."""

import argparse
from pathlib import Path

import numpy as np

import dharq_env as dh
from dharq_env.studies.plots.style import label, legend, panels, save, style
from dharq_env.support.files import csv_text

PERIOD, TARGET = 16, 1e-5
SNRS_DB = (-10, 50)
SCHEMES = {"fixed-tx": dh.FixedTx, "harq": dh.Harq, "d-harq": dh.DHarq}


def needed_snr(scheme, users):
    link = dh.Link(period=PERIOD, user_gains_db=[0] * users)
    return float(dh.required_snr(scheme, link, per=TARGET, progress=False))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/users"))
    parser.add_argument("--most-users", type=int, default=PERIOD)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    counts = range(1, args.most_users + 1)
    rows = [
        {"users": users} | {name: needed_snr(scheme, users) for name, scheme in SCHEMES.items()}
        for users in counts
    ]
    (args.out / "users.csv").write_text(csv_text(rows))
    print(csv_text(rows))

    figure, (panel,) = panels()
    figure.set_size_inches(6.4, 4.2)
    for name in SCHEMES:
        # At each SNR, the most users that meet the target.
        needs = np.minimum.accumulate([row[name] for row in reversed(rows)])[::-1]
        steps = [SNRS_DB[0], *needs, SNRS_DB[1]], [0, *counts, counts[-1]]
        panel.plot(*steps, drawstyle="steps-post", **style(name, markevery=slice(1, -1)))
    label(panel, "snr_db", f"Users in a period of {PERIOD} slots")
    panel.set(
        title="The most users whose mean PER is at most 1e-5", xlim=SNRS_DB, yticks=range(0, PERIOD + 1, 2)
    )
    legend(figure)
    save(figure, args.out / "users.png")


if __name__ == "__main__":
    main()
