"""Users' functions, Stable-Baselines3 models and torch modules as policies."""
