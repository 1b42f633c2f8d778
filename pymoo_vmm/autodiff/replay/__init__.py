"""Record the trace of one point, and redo it on many."""
