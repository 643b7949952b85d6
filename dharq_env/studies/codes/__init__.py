"""Measuring the block error rate of a real code."""
