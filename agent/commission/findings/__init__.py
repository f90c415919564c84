"""Findings off line: tables of them, their timing in a replay, and what they say of past alarms."""
