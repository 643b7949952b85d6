"""The local workers and the cluster that sweeps and benchmarks share."""
