"""Published models, chosen without regard to what brds reads, through every stage."""
