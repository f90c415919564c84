"""The agent's own record of what it read and found, within a disk budget."""
