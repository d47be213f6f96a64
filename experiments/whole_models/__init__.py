"""Published models, compressed whole."""
