"""Making the next mesh: by bisection, or with a metric and Mmg."""
