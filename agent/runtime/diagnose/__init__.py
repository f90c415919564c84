"""Step 2: from readings to verdicts, with each section kept from harming the others."""
