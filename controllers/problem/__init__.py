"""The optimisation problem that `central`, `admm` and `cc-admm` all solve."""
