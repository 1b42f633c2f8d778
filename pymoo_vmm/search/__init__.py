"""The one search: a policy shares the budget among sources of trials."""
