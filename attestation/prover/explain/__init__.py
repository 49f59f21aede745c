"""Words a result, shortens its runs, and warns of empty parts. Nothing here changes a verdict."""
