"""The backward map: from each group's correlations to the dense estimate that the solver makes sparse."""
