"""brds against its peers; see docs/performance.md."""
