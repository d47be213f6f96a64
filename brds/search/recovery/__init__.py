"""What a sweep may do beside training: find its rates, share out counts, and keep a floor."""
