"""The outer iteration, which repeats cycles, Newton steps or FAS cycles until its stopping rule is met."""
