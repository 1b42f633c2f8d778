"""The variable metric method for smooth multiobjective problems, as a pymoo algorithm."""
