"""The metrics of a policy, the paper's chain, and the reward."""
