"""Temperature-based predictive control: Level 2 of Almassalkhi and Hiskens."""
