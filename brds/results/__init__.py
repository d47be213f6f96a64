"""What results.json holds, as named records. Their fields are its keys."""
