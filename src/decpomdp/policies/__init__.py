"""The one policy type, its controllers and its file."""
