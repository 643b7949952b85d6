"""PER against SNR down to 1e-9 under Gauss-Markov fading, and the SNR that each scheme needs for 1e-5."""

import argparse
import csv
import time
from pathlib import Path

import dharq_env as dh
from dharq_env.studies.plots.results import plot_rows
from dharq_env.studies.plots.style import label, legend, panels, save, style
from dharq_env.support.files import csv_text

SCHEMES = {"fixed-tx": dh.FixedTx, "harq": dh.Harq, "d-harq": dh.DHarq}
CORRELATIONS = (0, 0.9, 0.99)
REFERENCE = Path(__file__).parent.parent / "tests" / "data" / "correlated.csv"


def curve(name, correlation, args):
    """Rows from 0 dB up, until the PER is below the floor."""
    for snr_db in range(0, 61, args.step_db):
        link = dh.Link(snr_db=snr_db, correlation=correlation)
        if correlation:
            result = dh.simulate(SCHEMES[name], link, seed=snr_db, estimator="splitting")
        else:
            result = dh.evaluate(SCHEMES[name], link)
        interval = getattr(result, "per_interval", (result.per, result.per))
        row = {"policy": name, "correlation": correlation, "snr_db": snr_db}
        yield row | {"per": result.per, "per_interval": interval}
        if result.per < args.floor:
            return


def curves(args):
    figure, axes = panels(len(CORRELATIONS), sharex=True, sharey=True)
    rows = []
    for panel, correlation in zip(axes, CORRELATIONS, strict=True):
        for name in SCHEMES:
            rows += (line := list(curve(name, correlation, args)))
            plot_rows(panel, line, "snr_db", "per", style(name))
        label(panel, "snr_db", "per")
        panel.axhline(args.target_per, color="#555555", linewidth=0.8)
        panel.set(
            title=f"ρ = {correlation} ({'simulated' if correlation else 'exact'})", ylim=(args.floor, 1)
        )
        panel.label_outer()
    legend(figure)
    save(figure, args.out / "memory.png")
    (args.out / "memory.csv").write_text(csv_text(rows))


def needs(args):
    print("| ρ |", " | ".join(f"{style(name)['label']} (dB)" for name in SCHEMES), "|\n|---|---|---|---|")
    for correlation in CORRELATIONS:
        link = dh.Link(correlation=correlation)
        found = [dh.required_snr(scheme, link, args.target_per) for scheme in SCHEMES.values()]
        cells = (
            f"{each:.2f}" + (f" ± {each.interval[1] - each:.2f}" if correlation else "") for each in found
        )
        print(f"| {correlation} |", " | ".join(cells), "|", flush=True)


def reference(args):
    """D-HARQ's PER against values from dynamic programming on a grid."""
    with REFERENCE.open() as file:
        rows = [row for row in csv.DictReader(file) if row["per"]]
    links = [dh.Link(snr_db=float(row["snr_db"]), correlation=float(row["correlation"])) for row in rows]
    dh.simulate(dh.DHarq, links[-1], estimator="splitting")  # compiles
    print(
        "| SNR (dB) | reference | PER | 95% interval | estimator | packets | CPU s | wall s |\n"
        + "|---" * 8
        + "|"
    )
    for row, link in zip(rows, links, strict=True):
        cpu, wall = time.process_time(), time.perf_counter()
        result = dh.simulate(dh.DHarq, link, seed=0, estimator="splitting")
        took = f"{time.process_time() - cpu:.2f} | {time.perf_counter() - wall:.2f}"
        found = f"{result.per:.2e} | {'{:.2e} to {:.2e}'.format(*result.per_interval)} | {result.estimator}"
        print(f"| {link.snr_db:g} | {float(row['per']):.2e} | {found} | {result.packets:,} | {took} |")


def main():
    parts = {part.__name__: part for part in (reference, curves, needs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/memory"))
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--floor", type=float, default=1e-9, help="the PER at which a curve ends")
    parser.add_argument("--step-db", type=int, default=4)
    parser.add_argument("--target-per", type=float, default=1e-5)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        parts[name](args)
        print()


if __name__ == "__main__":
    main()
