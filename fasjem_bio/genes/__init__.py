"""What genes are called, and which are alike."""
