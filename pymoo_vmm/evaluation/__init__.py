"""Calling a problem: passes, wrappers, repair, workers and failures."""
