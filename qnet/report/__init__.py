"""A run's report: one HTML page that needs nothing else. docs/traces.md describes it."""
