"""Dynamic programming on a grid, for time-correlated fading."""
