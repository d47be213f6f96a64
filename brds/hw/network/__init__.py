"""A network on programmed engines. docs/engine.md has their arithmetic and their timing."""
