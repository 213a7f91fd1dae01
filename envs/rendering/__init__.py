"""Showing an episode: as text, as a picture, in a window or as a GIF."""
