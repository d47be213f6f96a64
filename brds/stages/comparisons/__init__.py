"""What a search may be set beside: a smaller dense model, and the whole surface of ratios."""
