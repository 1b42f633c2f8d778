"""The derivative of each operation, and the choice of the rule for a call."""
