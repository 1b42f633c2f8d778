"""The journal: evaluations in a CSV file that survives a crash, and that people may edit."""
