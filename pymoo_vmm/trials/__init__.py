"""What a run evaluates: the space of designs, trials, their log, and its journal on disk."""
