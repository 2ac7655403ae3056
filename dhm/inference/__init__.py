"""From a likelihood to a weighted set of hyperparameter values, and keeping that set current."""
