"""Sparsity patterns, weight budgets and refit: pure functions on arrays."""
