"""Long seeded runs. Each module is a command: `python -m hil.campaigns.NAME --help`."""
