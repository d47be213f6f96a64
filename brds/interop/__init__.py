"""Weights in other frameworks' formats."""
