"""The moves of the Markov chains, which `dhm.sampling.driver` runs.

Start at `hyperparameters.py`, where the states are integrated out. `latent.py` draws them too, for other families.
"""
