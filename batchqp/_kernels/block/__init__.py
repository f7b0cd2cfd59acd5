"""What every method does with a block: load, measure, pace and store it."""
