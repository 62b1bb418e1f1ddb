"""Everything that a person reads or looks at: progress, printouts, charts and the HTML report."""
