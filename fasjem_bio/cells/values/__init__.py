"""Work out what the numbers of a matrix are."""
