"""What users read, made from results.json alone."""
