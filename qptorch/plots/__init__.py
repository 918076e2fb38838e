"""Pictures of fields, statistics and scans."""
