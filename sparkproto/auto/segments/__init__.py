"""What is done with a fitted analysis: names, profiles, rules, drift and refits."""
