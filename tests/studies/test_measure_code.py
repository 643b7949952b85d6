"""The command with a stand-in code whose curve is known, and under `heavy` with Sionna itself."""

import sys
import types
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, close, run
from scipy import special

import dharq_env as dh
from dharq_env.phy.codes import code_curves
from dharq_env.studies.codes.measure import base_graph

CHAIN = "dharq_env.studies.codes.ldpc"
MEASURE = "measure-code --errors 300 --blocks 4000"


def margin(symbols, snr_db):
    return snr_db - (1 if symbols == 32 else -2.5)


@pytest.fixture
def chain(monkeypatch):
    class Chain:
        batches, interrupt_at = 0, None

        def __init__(self, payload_bits, symbols, graph):
            self.symbols = symbols

        def errors(self, snr, blocks, rng):
            Chain.batches += 1
            if Chain.batches == Chain.interrupt_at:
                raise KeyboardInterrupt
            return int(rng.binomial(blocks, special.ndtr(-margin(self.symbols, 10 * np.log10(snr)))))

    module = types.SimpleNamespace(LdpcChain=Chain, method=lambda graph: ["code: a stand-in"])
    monkeypatch.setitem(sys.modules, CHAIN, module)
    monkeypatch.setattr("os.fsync", lambda _: None)
    return Chain


def test_the_table_holds_the_curves_and_a_link_reads_it(dharq, chain):
    printed = dharq(MEASURE)
    assert "--code nr_ldpc_32_in_32_64.csv" in printed.err
    assert [path.name for path in Path().iterdir()] == ["nr_ldpc_32_in_32_64.csv"]
    curves = code_curves(dh.Link(code="nr_ldpc_32_in_32_64.csv"))
    for symbols, curve in ((32, curves.front), (64, curves.whole)):
        assert curve.margin[0] < -2 < 1.9 < curve.margin[-1]
        # From 300 errors, or 4,000 blocks, a margin in this range has a standard error below 0.07.
        middle = curve.snr_db[curve.margin > -1.2]
        assert curve.margin_at(middle) == pytest.approx(margin(symbols, middle), abs=0.28)
    assert "# too few errors to use: 32,64," in Path("nr_ldpc_32_in_32_64.csv").read_text()


def test_it_resumes_to_the_same_table(dharq, chain):
    dharq(MEASURE, "--out", "whole.csv")
    batches = chain.batches
    chain.batches, chain.interrupt_at = 0, batches // 2
    printed = dharq(MEASURE, "--out", "new/cut.csv")
    assert printed.status == 130
    assert "repeat the command" in printed.err
    assert not Path("new/cut.csv").exists()
    assert dharq(MEASURE, "--out", "new/cut.csv").status == 0
    assert Path("new/cut.csv").read_text() == Path("whole.csv").read_text()
    assert chain.batches == batches + 1
    assert list(Path("new").iterdir()) == [Path("new/cut.csv")]


def test_more_blocks_take_a_finished_table_further(dharq, chain):
    ends = []
    for blocks in (1000, 40_000):
        dharq("measure-code --errors 100 --feedback-symbols 0 --out table.csv --blocks", blocks)
        ends.append(dh.Link(code="table.csv", feedback_symbols=0).code[-1][-1])
    assert ends[1] < ends[0] / 5


def test_the_seed_sets_the_counts(dharq, chain):
    first, second = (dharq(MEASURE, "--seed", seed, "--out", seed).out for seed in (1, 2))
    assert first != second


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--seed 1 --out table.csv", "it has 'seed: 0', not 'seed: 1'"),
        ("--payload-bits 40 --out table.csv", "it has 'size: 32 bits in 32 and 64 symbols'"),
        ("--out notes.txt", "measure-code did not write it"),
        ("--out .", "measure-code did not write it"),
        ("--out damaged.csv", "damaged.csv is missing, damaged"),
        ("--out impossible.csv", "impossible.csv is missing, damaged"),
        ("--payload-bits 8", "payload_bits=8 is not allowed: it must be a whole number from 12 to 8,448"),
        ("--payload-bits 62", "payload_bits=62 is not allowed: NR's highest rate with QPSK is 59 bits"),
        ("--payload-bits 4000 --slot-symbols 20000", "at most 3840 bits"),
        ("--errors 5", "errors=5"),
        ("--blocks many", "blocks='many'"),
        ("--snr-db 5", "--snr-db"),
    ],
)
def test_bad_input_is_refused_and_no_file_is_touched(dharq, chain, flags, message):
    dharq("measure-code --errors 100 --blocks 1000 --out table.csv")
    Path("notes.txt").write_text("mine")
    for name, row in (("damaged", "32,64"), ("impossible", "32,64,9.0,10,20")):
        Path(f"{name}.csv").write_text(Path("table.csv").read_text() + row)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    printed = dharq(f"measure-code {flags}")
    assert printed.status
    assert message in printed.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_without_sionna_it_names_the_extra(dharq, monkeypatch):
    monkeypatch.delitem(sys.modules, CHAIN, raising=False)
    monkeypatch.setitem(sys.modules, "sionna", None)
    assert "dharq-env[codes]" in dharq("measure-code").err


@pytest.mark.parametrize(
    ("bits", "front", "graph"),
    [(308, 170, 2), (309, 170, 1), (309, 240, 2), (3840, 3000, 2), (3841, 3000, 1), (3840, 8000, 2)],
)
def test_the_base_graph_is_that_of_ts_38_212(bits, front, graph):
    assert base_graph(dh.Link(payload_bits=bits, slot_symbols=2 * front)) == graph


@pytest.mark.heavy
def test_with_sionna(tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(tmp_path / "venv/bin/pip", "install", "-c", ROOT / "constraints.txt", f"{ROOT}[codes]")
    python = tmp_path / "venv/bin/python"
    assert run(python, Path(__file__).with_name("sionna_chain.py")).count("agrees") == 4
    run(python, "-m", "dharq_env", *MEASURE.split(), "--seed", 1, "--out", tmp_path / "table.csv")
    measured, shipped = (dh.Link(code=code) for code in (tmp_path / "table.csv", "nr-ldpc"))
    assert dh.failure_probability(measured, [0], [0]) == close(dh.failure_probability(shipped, [0], [0]), 0.1)
