"""brds against its peers; see docs/results.md."""
