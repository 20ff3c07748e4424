"""Making names from files safe to print."""

import unicodedata


def escape_controls(text: str) -> str:
    r"""Return `text` with an escape in place of each character that a terminal would obey and not show.

    Those are line breaks, the starts of terminal commands, and the marks that reverse the text's direction.

    >>> print(escape_controls("5 µm\x1b[2J\n.tif"))
    5 µm\x1b[2J\n.tif
    """
    return "".join(
        character if _is_shown(character) else character.encode("unicode_escape").decode()
        for character in text
    )


def _is_shown(character: str) -> bool:
    return character.isprintable() or unicodedata.category(character) == "Zs"  # Spaces of any width.
