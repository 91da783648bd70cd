"""Training any model on windows: the loop, its losses and each model's settings."""
