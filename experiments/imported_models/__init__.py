"""`brds compress` on published models, judged on inputs that it was never given."""
