"""5G NR's LDPC code with QPSK on the AWGN channel, bit by bit. The code and its decoder are Sionna's.

The code is linear, and channel and decoder treat ones and zeros alike, so every block carries the zero word.
"""

import numpy as np

from dharq_env.support.extras import needs_extra

with needs_extra("codes"):
    import sionna
    import torch
    from sionna.phy.fec.ldpc import LDPC5GEncoder, LDPCBPDecoder

_STAGES = (2, 1, 1, 1, 1, 2, 2, 4, 6)  # iterations between two looks at which blocks are done
_CORE_ROWS = 4  # of a base graph: the checks that every rate uses
_PUNCTURED_COLUMNS = 2
_CERTAIN = 20.0  # The decoder clips its logits here.
_MOST_REDUNDANCY = {1: 3, 2: 5}  # by base graph: the largest n/k that the encoder takes


def method(graph: int) -> list[str]:
    return [
        f"code: 5G NR LDPC (TS 38.212), base graph {graph}, redundancy version 0, no CRC",
        f"decoder: flooding sum-product, up to {sum(_STAGES)} iterations, from Sionna {sionna.__version__}",
        "channel: the zero word in QPSK on AWGN; snr_db is Es/N0; a block is in error if a payload bit is",
    ]


class LdpcChain:
    def __init__(self, payload_bits: int, symbols: int, graph: int) -> None:
        length = _MOST_REDUNDANCY[graph] * payload_bits
        code = LDPC5GEncoder(payload_bits, length, bg=f"bg{graph}", device="cpu")
        self._payload, self._fillers = slice(payload_bits), slice(payload_bits, code.k_ldpc)
        # Rate matching reads the circular buffer from its start, and repeats it if it is too short.
        buffer = np.delete(np.arange(code.n_ldpc), self._fillers)
        self._sent = np.resize(buffer[buffer >= _PUNCTURED_COLUMNS * code.z], 2 * symbols)
        # The check of a parity bit that is never sent tells the decoder nothing.
        checks = max(int(self._sent.max()) + 1 - code.k_ldpc, _CORE_ROWS * code.z)
        self._bits = code.k_ldpc + checks
        self._decoder = LDPCBPDecoder(
            code.pcm[:checks, : self._bits], cn_update="boxplus", return_state=True, device="cpu"
        )

    def errors(self, snr: float, blocks: int, rng: np.random.Generator) -> int:
        """How many of these blocks are in error, at this linear Es/N0."""
        received = -2 * snr + 2 * np.sqrt(snr) * rng.standard_normal((blocks, len(self._sent)))
        logits, messages = torch.zeros(blocks, self._bits), None
        logits.index_add_(1, torch.from_numpy(self._sent), torch.from_numpy(received).float())
        logits[:, self._fillers] = -_CERTAIN
        with torch.inference_mode():
            for iterations in _STAGES:
                bits, messages = self._decoder(logits, num_iter=iterations, msg_v2c=messages)
                wrong = bits.any(dim=1)
                if not wrong.any():
                    break
                logits, messages = logits[wrong], messages[wrong]
        return int(bits[:, self._payload].any(dim=1).sum())
