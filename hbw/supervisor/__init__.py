"""`hbw up`: plans what runs where, keeps it running, and confines the controller."""
