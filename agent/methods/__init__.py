"""The diagnosis methods, one folder each. `table.py` lists them. No I/O, clock, logging or asyncio."""
