"""The outside tools that brds drives."""
