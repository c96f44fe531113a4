"""Text files: tables of timed rows (csv, TUM), their dialects, headers and stamps, and YAML."""
