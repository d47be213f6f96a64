"""Finding the best pair of ratios."""
