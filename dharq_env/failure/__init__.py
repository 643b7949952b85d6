"""The probability that given transmissions fail: the integrals over the fading."""
