"""The one door from an AnnData: its values, groups, samples and depth, as arrays for the core."""
