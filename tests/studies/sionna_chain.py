"""Sets the measuring chain beside Sionna's own: random payloads, its mapper, channel and rate matching."""

import numpy as np
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper

from dharq_env.studies.codes.ldpc import LdpcChain


def errors_in_sionna(bits, symbols, graph, snr, blocks):
    encoder = LDPC5GEncoder(bits, 2 * symbols, num_bits_per_symbol=2, bg=f"bg{graph}")
    payloads = BinarySource()([blocks, bits])
    received = AWGN()(Mapper("qam", 2)(encoder(payloads)), 1 / snr)
    decoded = LDPC5GDecoder(encoder, num_iter=20)(Demapper("app", "qam", 2)(received, 1 / snr))
    return int((decoded != payloads).any(dim=1).sum())


def errors_here(bits, symbols, graph, snr, blocks):
    return LdpcChain(bits, symbols, graph).errors(snr, blocks, np.random.default_rng(symbols))


def check(first, second, blocks):
    share = (first + second) / 2 / blocks
    assert 0.05 < share < 0.9, (first, second)
    assert abs(first - second) < 4 * np.sqrt(2 * blocks * share * (1 - share)), (first, second)
    print(f"{first} agrees with {second}")


if __name__ == "__main__":
    config.seed = 0
    for case in ((32, 32, 2, 1.6, 4000), (40, 24, 2, 4.0, 4000), (320, 200, 1, 3.0, 600)):
        check(errors_in_sionna(*case), errors_here(*case), case[-1])
    # Sionna has no rates this low. 136 symbols empty the buffer, so twice as many are worth twice the SNR.
    check(errors_here(32, 136, 2, 0.3, 1000), errors_here(32, 272, 2, 0.15, 1000), 1000)
