"""A whole network on one programmed engine. docs/engine.md has its arithmetic and its timing."""
