"""Arms as stocks that fill, spoil and are emptied by a contact."""
