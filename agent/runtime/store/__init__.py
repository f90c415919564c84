"""The state folder: the journal, the inbox, saved state and history."""
