"""The warehouse's protocol and the vocabulary that all its processes share."""
