"""What the engineer already knows of a section: its relations, and the kinds of its tags."""
