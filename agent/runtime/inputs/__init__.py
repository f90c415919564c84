"""The ways in which a running agent is told things. Each turns what it hears into commands."""
