"""Showing users' text as text."""

ESTIMATED = "estimated from samples of an env; its figures hold for that model, not for the env"


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that a name cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
