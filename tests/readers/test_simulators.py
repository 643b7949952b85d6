"""BLER tables as AFF3CT and Sionna print them."""

import math

import numpy as np
import pytest
from helpers import DATA

import dharq_env as dh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TABLES = DATA / "tables"
AFF3CT = [TABLES / "aff3ct_n32.txt", TABLES / "aff3ct_n64.txt"]
SIONNA = [TABLES / "sionna_n32.txt", TABLES / "sionna_n64.txt"]
# Each file has these BLERs against Eb/N0, for 32 bits.
POINTS = [(0, 0.625), (1.5, 0.25), (3, 0.04), (4.5, 0.002)]
FRONT, WHOLE = ([(32, n, db + 10 * math.log10(32 / n), bler) for db, bler in POINTS] for n in (32, 64))
METADATA = '[metadata]\ncommand=aff3ct -C "POLAR" -K "32"\ntitle=Polar (64,32)\nci=off\nurl=x\n\n[trace]\n'


def assert_rows(table, rows):
    assert np.array(table) == pytest.approx(np.array(rows), abs=0.0004)


@pytest.fixture
def saved(tmp_path):
    def save(*texts):
        (tmp_path / "runs.txt").write_text("".join(texts))
        return tmp_path / "runs.txt"

    return save


@pytest.mark.parametrize(
    ("paths", "options"),
    [
        (AFF3CT, {}),
        (AFF3CT[::-1], {"symbols": [64, 32], "payload_bits": 32}),
        (SIONNA, {"symbols": (32, 64)}),
        (SIONNA, {"symbols": np.array([32, 64])}),
        ([AFF3CT[0], SIONNA[1]], {"symbols": 64}),
    ],
)
def test_files_load_as_printed(paths, options):
    assert_rows(dh.load_code(*paths, **options), FRONT + WHOLE)


def test_several_runs_in_one_file(saved):
    path = saved(*(METADATA + path.read_text() for path in AFF3CT))
    assert dh.Link(code=path) == dh.Link(code=dh.load_code(*AFF3CT)) == dh.Link(code=AFF3CT)
    ends = "\nSimulation stopped as no error occurred @ EbNo = 4.5 dB.\n\n12:00:00: W no GPU, 0 found\n"
    path = saved(*(path.read_text() + ends for path in SIONNA))
    assert_rows(dh.load_code(path, symbols=(32, 64)), FRONT + WHOLE)
    with pytest.raises(ValueError, match=r"symbols=64 is not allowed.*2 runs, of which 2 state none"):
        dh.load_code(path, symbols=64)


@pytest.mark.parametrize("left_out", range(4))
def test_a_row_that_is_commented_out(saved, left_out):
    lines = AFF3CT[0].read_text().splitlines(keepends=True)
    lines[left_out - 5] = "#" + lines[left_out - 5]
    assert_rows(dh.load_code(saved(*lines)), FRONT[:left_out] + FRONT[left_out + 1 :])


def test_rows_of_a_point_that_was_still_running(saved):
    early = "      0.0 | 1e-01 | 9.0e-01 | 320 | 3200 | 90 | 100 | 0.1 |iter: 1/100\r"
    assert_rows(dh.load_code(saved(SIONNA[0].read_text().replace("-\n", f"-\n{early}")), symbols=32), FRONT)
    early = "       0.00 | 0.00 | 100 | 320 | 90 | 1e-01 | 9.0e-01 || 1.25 | 00h00'00  *\r"
    assert_rows(dh.load_code(saved(AFF3CT[0].read_text().replace("# End", f"{early}# End"))), FRONT)


def test_a_terminals_colours(saved):
    lines = AFF3CT[0].read_text().splitlines()
    assert_rows(dh.load_code(saved(*(f"\x1b[1;32m{line}\x1b[0m\n" for line in lines))), FRONT)


def test_the_payload_includes_the_crc_that_aff3cts_eb_leaves_out(saved):
    text = AFF3CT[1].read_text().replace("(K)           = 32", "(K)           = 40")
    assert_rows(dh.load_code(saved(text)), [(40, *row[1:]) for row in WHOLE])


def test_the_snr_of_aff3cts_first_versions_is_eb_n0(saved):
    preamble = """\
#    ** Info. bits (K)    = 32 + 8 (CRC)
#    ** Codeword size (N) = 64
#    ** Bits per symbol   = 1
#  on the Signal Noise Ratio (SNR) Eb/N0 ||
#   SNR |    FER
"""
    path = saved(preamble, *(f"{db} | {bler}\n" for db, bler in POINTS))
    assert_rows(dh.load_code(path), [(40, *row[1:]) for row in WHOLE])


@pytest.mark.parametrize("name", ["aff3ct_other_payload.txt", "tbs_column.csv"])
def test_a_payload_that_a_file_states(name):
    assert {row[0] for row in dh.load_code(TABLES / name)} == {48}
    with pytest.raises(ValueError, match="no curve for payload_bits=32, only for 48"):
        dh.Link(code=TABLES / name)


@pytest.mark.parametrize(
    ("paths", "options", "cause"),
    [
        ([TABLES / "aff3ct_rayleigh.txt"], {}, "RAYLEIGH channel.*count twice"),
        (SIONNA, {}, r"sionna_n32.txt cannot be read.*symbols=N"),
        (SIONNA, {"symbols": (32, 64), "payload_bits": 40}, "payload_bits=40, only for 32"),
        (SIONNA, {"symbols": (32, 64, 128)}, "one length for each run"),
        (SIONNA, {"symbols": "32,64"}, "symbols=.*is not allowed"),
        (AFF3CT, {"symbols": (64, 128)}, "symbols=64 is not allowed: it states 32"),
        (AFF3CT, {"payload_bits": 0}, "payload_bits=0 is not allowed"),
        ([AFF3CT], {}, "must be the path of a file"),
    ],
)
def test_refusals(paths, options, cause):
    with pytest.raises(ValueError, match=cause):
        dh.load_code(*paths, **options)


def test_a_payload_is_not_guessed(saved):
    with pytest.raises(ValueError, match="give payload_bits"):
        dh.load_code(saved("snr,bler\n0,0.5\n1,0.05\n"), symbols=64)


@pytest.mark.parametrize(
    "words", ["compare --code a.txt b.txt", "compare --code a.txt+b.txt", "sweep --jobs 1 --code a.txt+b.txt"]
)
def test_commands_join_files(dharq, tmp_path, monkeypatch, words):
    monkeypatch.setattr("dharq_env.studies.plots.results.plot_sweep", lambda *_: None)
    for name, path in zip(("a.txt", "b.txt"), AFF3CT, strict=True):
        (tmp_path / name).write_text(path.read_text())
    assert dharq(words, "--json").by_policy["d-harq"]["per"] == pytest.approx(
        dh.markov(dh.Link(code=FRONT + WHOLE)).per, rel=1e-3
    )


def test_a_table_with_one_length_names_the_way_out():
    with pytest.raises(ValueError, match="feedback_symbols=0"):
        dh.Link(code=AFF3CT[1])
    assert dh.markov(dh.Link(code=AFF3CT[1], feedback_symbols=0)).per > 0
