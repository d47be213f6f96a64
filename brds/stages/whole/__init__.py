"""`--scope=chip`: compressing every matrix of a model, and building one engine for all of it."""
