"""The argument that decides "proved". Start at `obligations`. Only `solver` imports Z3."""
