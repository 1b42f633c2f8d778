"""The variable metric method on arrays: many starts, advanced in rounds. Imports no pymoo."""
