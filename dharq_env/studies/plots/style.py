"""One look for every figure: a policy keeps its colour and marker, and stays distinct in grey."""

import io
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter, ScalarFormatter

from dharq_env.studies.policy_names import MEMORYLESS_OPTIMAL, OPTIMAL, PLANNER, STOP_AND_WAIT
from dharq_env.support.files import write_atomically

Style = dict[str, Any]
# The colours are Okabe and Ito's, chosen for colour-blind readers.
_KNOWN = {
    "fixed-tx": ("Fixed-Tx", "#e69f00", "s", (0, (4, 2))),
    "harq": ("HARQ", "#009e73", "^", (0, (5, 1.5, 1, 1.5))),
    "d-harq": ("D-HARQ", "#0072b2", "o", "-"),
    OPTIMAL: ("Optimal", "#000000", "D", (0, (1, 1.5))),
    MEMORYLESS_OPTIMAL: ("Memoryless optimal", "#555555", "d", (0, (1, 3))),
    STOP_AND_WAIT: ("Stop-and-wait", "#aa4499", "v", (0, (6, 2))),
    PLANNER: ("Planner", "#000000", "P", (0, (3, 1, 1, 1))),
    "ppo": ("PPO", "#d55e00", "x", "-"),
    "maskable-ppo": ("Maskable PPO", "#cc79a7", "+", "-"),
    "sb3-ppo": ("PPO, SB3's defaults", "#332288", "o", "-"),
    "dqn": ("DQN", "#56b4e9", "*", "-"),
}
_SPARE_COLOURS, _SPARE_MARKERS = ("#882255", "#777777", "#999933", "#117733"), "vP<X>ph"
LABELS = {
    "snr_db": "Mean SNR (dB)",
    "payload_bits": "Payload (bits)",
    "slot_symbols": "Slot length (symbols)",
    "feedback_symbols": "Feedback length (symbols)",
    "period": "Period L (slots)",
    "max_credit": "Most credit m (slots)",
    "rician_k_db": "Rician K (dB)",
    "coherence_slots": "Coherence time (slots)",
    "correlation": "Correlation ρ between blocks",
    "nack_as_ack": "Probability of a NACK read as ACK",
    "ack_as_nack": "Probability of an ACK read as NACK",
    "feedback_delay": "Feedback delay d (slots)",
    "branches": "Branches B",
    "code": "Channel code",
    "doppler": "Doppler shift × duration of a fading block",
    "user_gains_db": "Users' gains (dB)",
    "power_levels_db": "Power levels (dB)",
    "per": "Packet error rate",
    "score": "Score (mean reward per packet)",
    "energy": "Energy per packet (symbols × power)",
    "goodput": "Goodput (bits per symbol)",
}


def styles(names: Iterable[str]) -> dict[str, Style]:
    """Arguments of `Axes.plot` for each policy."""
    spare = zip(itertools.cycle(_SPARE_COLOURS), itertools.cycle(_SPARE_MARKERS))
    looks = {name: _KNOWN.get(name) or (name, *next(spare), "-") for name in dict.fromkeys(names)}
    keys = "label", "color", "marker", "linestyle"
    common = {"markerfacecolor": "none", "markersize": 5.5, "linewidth": 1.3}
    return {name: dict(zip(keys, look, strict=True)) | common for name, look in looks.items()}


def style(name: str, **changes: Any) -> Style:
    return styles([name])[name] | changes


def panels(count: int = 1, columns: int = 3, **options: Any) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(1.2 + 3.9 * columns, 0.5 + 3.4 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for unused in axes[count:]:
        unused.remove()
    for panel in axes[:count]:
        panel.grid(color="#dddddd", linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, axes[:count]


def label(panel: Axes, x: str, y: str) -> None:
    """Name the axes after two fields. A PER gets a log scale."""
    panel.set(xlabel=LABELS.get(x, x), ylabel=LABELS.get(y, y))
    if y == "per":
        panel.set_yscale("log")


def legend(figure: Figure) -> None:
    """One legend under all panels."""
    lines = {str(line.get_label()): line for panel in figure.axes for line in panel.get_lines()}
    lines = {name: line for name, line in lines.items() if not name.startswith(("_child", "_nolegend_"))}
    columns = max(1, int(figure.get_figwidth() / (0.75 + 0.07 * max(map(len, lines), default=0))))
    blanks = [" "] * len(lines)  # Matplotlib would drop a label that starts with an underscore.
    layout: Style = {"loc": "outside lower center", "ncols": columns, "handlelength": 3, "columnspacing": 1}
    box = figure.legend(lines.values(), blanks, frameon=False, **layout)
    for text, name in zip(box.get_texts(), lines, strict=True):
        text.set_text(name)


def save(figure: Figure, path: Path) -> None:
    """Every text is drawn as it stands, since it may hold a user's `$`. Only an axis's numbers are math."""
    axes = [axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)]
    numeric = [
        axis for axis in axes if isinstance(axis.get_major_formatter(), ScalarFormatter | LogFormatter)
    ]
    numbers = {text for axis in numeric for text in axis.findobj(Text) if text is not axis.label}
    for text in set(figure.findobj(Text)) - numbers:
        text.set(parse_math=False, usetex=False, wrap=False)  # Wrapping parses math in any case.
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # Publishers refuse the default Type 3 fonts.
        figure.savefig(packed := io.BytesIO(), format=path.suffix[1:], dpi=150)
    write_atomically(path, packed.getvalue())
