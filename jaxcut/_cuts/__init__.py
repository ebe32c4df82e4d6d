"""From a model to columns, a linear relaxation and batches of cuts."""
