"""Step 3: from verdicts to what the operator is told: delays, alarm states and sentences."""
