"""From stored rows to means, intervals, tolerances and comparisons. Each result is a data frame."""
