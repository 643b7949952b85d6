"""The figures of "Dynamic HARQ with Guaranteed Delay", and some beyond it, as PNG, PDF and CSV."""

import argparse
import importlib.util
from pathlib import Path

import numpy as np

import dharq_env as dh
from dharq_env.envs.presets import PRESETS
from dharq_env.failure.probability import error_given_snrs
from dharq_env.policies.baselines import BASELINES
from dharq_env.studies import watch
from dharq_env.studies.plots.style import label, legend, panels, save, style
from dharq_env.support.files import csv_text

SNRS_DB = range(21)
COMBINING = {"cc": "Chase combining", "ir": "Incremental redundancy"}
POWER_LINK = dh.Link(**PRESETS["DHARQ-Power-v0"])


def exact(name, link, **keys):
    metrics = dh.evaluate((BASELINES | {"optimal": dh.optimal_policy})[name], link)
    return {"policy": name, "snr_db": link.snr_db, **keys, "per": metrics.per, "goodput": metrics.goodput}


def draw(panel, rows, x, name, **changes):
    rows = [row for row in rows if row["policy"] == name]
    look = style(name, **{"markevery": max(1, len(rows) // 8)} | changes)
    panel.plot([row[x] for row in rows], [row["per"] for row in rows], **look)
    label(panel, x, "per")


def per_against_snr(args):
    figure, axes = panels(2, sharey=True)
    rows = []
    for panel, (combining, title) in zip(axes, COMBINING.items(), strict=True):
        for name, scheme in BASELINES.items():
            links = [dh.Link(snr_db=snr, combining=combining) for snr in SNRS_DB]
            line = [exact(name, link, combining=combining) for link in links]
            draw(panel, line, "snr_db", name, markevery=[])
            for seed, (link, row) in enumerate(zip(links[::2], line[::2], strict=True)):
                if row["per"] * args.packets >= 10:
                    counted = dh.simulate(scheme, link, args.packets, seed, progress=False)
                    row |= {"simulated_per": counted.per, "per_interval": counted.per_interval}
                    errors = np.abs(np.subtract(counted.per_interval, counted.per))[:, None]
                    look = style(name, label="_nolegend_", linestyle="none", linewidth=0.8)
                    panel.errorbar([link.snr_db], [counted.per], errors, capsize=2, **look)
            rows += line
        panel.set_title(title)
    figure.suptitle("L = 2, m = 1. Lines: exact. Marks: simulated, with 95% intervals", fontsize=11)
    return figure, rows


def packet_errors(name, link, rng, packets):
    """For each of some packets, ε over its fading, after all the transmissions that the scheme allows it."""
    snrs = 10 ** (link.snr_db / 10) * rng.standard_exponential((packets, link.window))
    credit = dh.markov(link).credit if name == "d-harq" else [1]
    copies = link.period + rng.choice(len(credit), packets, p=credit)
    errors = np.empty(packets)
    for count in np.unique(copies):
        modes = snrs[copies == count, :count], snrs[copies == count, :0]
        errors[copies == count] = error_given_snrs(link, *(modes[::-1] if name == "fixed-tx" else modes))
    return errors


def error_cdf(args):
    figure, axes = panels(6, sharex=True, sharey="row")
    rows, levels, rng = [], np.logspace(-12, -0.25, 48), np.random.default_rng(0)
    for top, bottom, snr in zip(axes[:3], axes[3:], (0, 5, 10), strict=True):
        for name in BASELINES:
            errors = np.sort(packet_errors(name, dh.Link(snr_db=snr), rng, args.packets // 2))
            cdf = np.searchsorted(errors, levels, side="right") / len(errors)
            top.semilogx(levels, cdf, markevery=6, **style(name))
            bottom.loglog(levels, np.where(cdf < 1, 1 - cdf, np.nan), markevery=6, **style(name))
            points = zip(levels.tolist(), cdf.tolist(), strict=True)
            rows += [{"policy": name, "snr_db": snr, "error": level, "cdf": share} for level, share in points]
        top.set_title(f"{snr} dB")
        bottom.set_xlabel("Error probability ε of a packet")
    axes[0].set_ylabel("CDF: share of packets at or below ε")
    axes[3].set_ylabel("1 − CDF: share of packets above ε")
    return figure, rows


def per_against_goodput(args):
    figure, axes = panels(3, sharey=True)
    rows = []
    for panel, snr in zip(axes, (5, 10, 15), strict=True):
        links = [dh.Link(snr_db=snr, payload_bits=bits) for bits in range(8, 97, 2)]
        for name in BASELINES:
            line = [exact(name, link, payload_bits=link.payload_bits) for link in links]
            draw(panel, line, "goodput", name)
            rows += line
        panel.set_title(f"{snr} dB, k = 8 to 96 bits")
    return figure, rows


def longer_periods(args):
    figure, axes = panels(3, sharey=True)
    rows, dashes = [], ["-", (0, (7, 2)), (0, (3, 1.5)), (0, (1, 1))]
    for panel, period in zip(axes, (3, 4, 5), strict=True):
        for name, credit in [("fixed-tx", 0), ("harq", 0), *(("d-harq", m) for m in range(1, period))]:
            keys = {"period": period, "max_credit": credit}
            line = [exact(name, dh.Link(snr_db=snr - 5, **keys), **keys) for snr in SNRS_DB]
            changes = {"label": f"D-HARQ, m = {credit}", "linestyle": dashes[credit - 1]} if credit else {}
            draw(panel, line, "snr_db", name, **changes)
            rows += line
        panel.set(title=f"L = {period}", ylim=(1e-12, 2))
    return figure, rows


def optimum_and_ppo(args):
    figure, (panel,) = panels()
    figure.set_size_inches(7, 4.4)
    rows = []
    for name in (*BASELINES, "optimal"):
        rows += [exact(name, dh.Link(snr_db=snr)) for snr in SNRS_DB]
        draw(panel, rows, "snr_db", name)
    if importlib.util.find_spec("stable_baselines3"):
        trained = dh.sweep({"snr_db": [6, 14]}, [], train=["ppo"], seeds=[0], steps=args.steps)
        rows += [{key: row[key] for key in rows[0]} for row in trained.rows]
        draw(panel, rows, "snr_db", "ppo", linestyle="none", markersize=9, markeredgewidth=2)
    else:
        print("The PPO points are left out: they need the extra dharq-env[train].")
    panel.set_title("Exact PER: L = 2, m = 1, 32 bits, Chase combining", fontsize=11)
    return figure, rows


def energy_frontier(args):
    figure, axes = panels(2, sharex=True, sharey=True)
    rows = []
    for panel, link, title in zip(axes, (dh.Link(), POWER_LINK), ("One power", "Five powers"), strict=True):
        best = [point for point in dh.frontier(link) if point.per < 0.1]
        results = {name: [dh.evaluate(each, link)] for name, each in BASELINES.items()} | {"optimal": best}
        for name, points in results.items():
            keys = {"policy": name, "power_levels_db": link.power_levels_db}
            line = [keys | {"energy": point.energy, "per": point.per} for point in points]
            changes = {"label": "Frontier", "markersize": 3} if name == "optimal" else {}
            draw(panel, line, "energy", name, markevery=1, linestyle="none", **changes)
            rows += line
        # Sharing time between two corners gives a straight line, which log axes bend.
        energies, pers = np.transpose([(point.energy, point.per) for point in best])
        between = np.union1d(energies, np.geomspace(energies[0], energies[-1], 400))
        panel.plot(between, np.interp(between, energies, pers), **style("optimal", label=None, marker=""))
        panel.set(title=f"{title}, 10 dB", xscale="log")
        panel.set_xticks([10, 30, 100, 300], ["10", "30", "100", "300"])
        panel.tick_params(axis="x", which="minor", labelbottom=False)
    return figure, rows


def latency(args):
    figure, (panel,) = panels()
    link, rows = dh.Link(), []
    slots = range(1, link.window + 1)
    for name, policy in (BASELINES | {"optimal": dh.optimal_policy}).items():
        metrics = dh.evaluate(policy, link)
        waiting = [metrics.per + sum(metrics.latency[slot:]) for slot in slots]
        panel.semilogy(slots, waiting, **style(name))
        shares = zip(slots, metrics.latency, waiting, strict=True)
        rows += [
            {"policy": name, "slot": slot, "decoded": now, "undecoded": left} for slot, now, left in shares
        ]
    panel.set(xlabel="Time from release (slots)", ylabel="Share not yet decoded", xticks=slots, title="10 dB")
    return figure, rows


FIGURES = (
    *(per_against_snr, error_cdf, per_against_goodput, longer_periods),
    *(optimum_and_ppo, energy_frontier, latency),
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--packets", type=int, default=2_000_000, help="for each simulated point")
    parser.add_argument("--steps", type=int, help="for each PPO point; default: that of dharq train")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for make in FIGURES:
        figure, rows = make(args)
        legend(figure)
        path = args.out / make.__name__
        for suffix in (".png", ".pdf"):
            save(figure, path.with_suffix(suffix))
        path.with_suffix(".csv").write_text(csv_text(rows))
        print(f"{path}.png, .pdf, .csv")
    policies = {"D-HARQ": dh.DHarq, "Optimal": dh.optimal_policy}
    *_, frame = watch.frames(policies, dh.Link(snr_db=2), slots=36, seed=0)
    watch.image(frame).save(args.out / "timeline.png")


if __name__ == "__main__":
    main()
