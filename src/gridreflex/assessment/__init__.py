"""What is wrong with a state of the grid, and how near it is to going wrong."""
