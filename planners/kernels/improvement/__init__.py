"""Finding better nodes and rules: point-based backups and best responses."""
